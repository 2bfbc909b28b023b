"""Estimate the lens of each camera and the field of each tile from dense matches."""
