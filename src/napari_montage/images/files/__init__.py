"""Find image files, read their headers and decode them."""
