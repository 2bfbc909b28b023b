"""The names of `napari_montage.images.pixels`."""

from napari_montage.images.pixels import Pixels, cast, to_grey

__all__ = ["Pixels", "cast", "to_grey"]
