"""The client's part of judging the fit."""

from __future__ import annotations

from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import Volume


def judge_fit(engine: Engine, volume: Volume, places: list[int] | None = None) -> None:
    """Compare each section with the next."""
