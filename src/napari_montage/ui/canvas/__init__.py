"""The layers on napari's canvas, and its camera."""
