"""Files of point matches."""
