"""The time points, channels and planes of a tile: within its file, and across files."""
