"""Which pixels of a tile hold data: masks and padding."""
