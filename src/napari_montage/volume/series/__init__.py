"""A series of sections that are stitched one by one, reviewed, and then aligned."""
