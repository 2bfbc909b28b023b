"""The client's part of the search for folds."""

from __future__ import annotations

from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import Volume


def find_folds(engine: Engine, volume: Volume) -> None:
    """Find, mask and cut the folds of each section."""


def cut_at_folds(engine: Engine, volume: Volume) -> None:
    """Cut the tiles that folds cross."""
