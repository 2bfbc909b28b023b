"""Look inside a folder for its position file, its matches, its images and its sections."""
