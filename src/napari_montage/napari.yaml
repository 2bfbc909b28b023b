name: napari-montage
