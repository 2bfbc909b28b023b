"""The files of napari-montage itself: projects, settings and sweeps."""
