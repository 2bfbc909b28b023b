"""Sparse linear algebra on the tile graph."""
