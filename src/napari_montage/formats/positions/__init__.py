"""Files in which microscopes and other stitchers list images with their positions."""
