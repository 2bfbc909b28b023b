"""Tiles and transforms in, any window of the mosaic out."""
