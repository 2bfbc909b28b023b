"""Measure the overlaps densely in the pixels, and look at each tile."""
