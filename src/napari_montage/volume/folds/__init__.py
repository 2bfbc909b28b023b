"""Folds and tears of the sections of a volume."""
