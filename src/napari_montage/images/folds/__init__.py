"""Find folds and tears in the picture of a section."""
