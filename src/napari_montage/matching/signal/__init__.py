"""Make pixels ready for correlation, and correlate them."""
