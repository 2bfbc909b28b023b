"""The client's part of the dense stage."""

from __future__ import annotations

from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import Volume


def align_densely(engine: Engine, volume: Volume) -> None:
    """Give each section a field."""
