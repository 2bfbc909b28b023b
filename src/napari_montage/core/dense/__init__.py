"""Smooth fields of whole sections, solved jointly along z. Points here are numbers ``x + iy``."""
