"""The work of each stage, on one section, pair of sections or slab."""
