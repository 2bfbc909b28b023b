"""Let napari duplicate, convert and save a mosaic as it does any other image."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from napari_montage.workflow.session.display import ShownChannel

from .mosaic_levels import Level, Still, check_size


class _Pyramid(Sequence[Any]):
    """Levels to whoever makes a layer of them, and the finest level to whoever writes them."""

    def __init__(self, levels: Sequence[Any]) -> None:
        self._levels = list(levels)
        self.shape, self.ndim = levels[0].shape, levels[0].ndim

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the pixels. Writers ask for it before they open, and so empty, a file."""
        check_size(*self.shape[:2])
        return np.dtype(self._levels[0].dtype)

    def __len__(self) -> int:
        return len(self._levels)

    def __getitem__(self, level: Any) -> Any:
        return self._levels[level]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self._levels[0], dtype)

    def __deepcopy__(self, memo: dict[int, Any]) -> list[Any]:
        return deepcopy(self._levels, memo)


def make_savable(layer: Any) -> None:
    """Give napari's writers the finest level of a multiscale layer.

    Left to themselves, they fail on its TIFF and write the coarsest level as its PNG.
    """

    def as_layer_data_tuple() -> tuple[Any, Any, str]:
        levels, state, kind = type(layer).as_layer_data_tuple(layer)
        return _Pyramid([_still(level) for level in levels]), state, kind

    layer.as_layer_data_tuple = as_layer_data_tuple


def subject_of(data: Any) -> ShownChannel | None:
    """Tell what the data that napari hands to a writer show, if they are a mosaic of the dock."""
    first = data[0] if isinstance(data, _Pyramid) else None
    return first.sheet.subject if isinstance(first, Still) else None


def detach(layer: Any) -> None:
    """Make a layer that napari has derived from a mosaic independent of later edits."""
    if not getattr(layer, "multiscale", False):
        if isinstance(layer.data, Level):
            layer.data = _still(layer.data)
    elif isinstance(layer.data[0], Level | Still):
        if isinstance(layer.data[0], Level):
            layer.data = [_still(level) for level in layer.data]
        make_savable(layer)


def _still(level: Any) -> Any:
    return deepcopy(level) if isinstance(level, Level) else level
