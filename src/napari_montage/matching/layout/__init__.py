"""Find where the tiles of a section lie from their images alone."""
