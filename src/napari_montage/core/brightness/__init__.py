"""Fit the shading of cameras and the exposure of tiles to the grey values of overlaps."""
