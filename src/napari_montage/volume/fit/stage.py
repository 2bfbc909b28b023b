"""The client's part of judging the fit."""

from __future__ import annotations

from collections.abc import Collection

from napari_montage.volume.order.checking import check_order
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import Volume

from .measuring import measure_fit
from .pairs import neighbours, placed


def judge_fit(engine: Engine, volume: Volume, places: Collection[int] | None = None) -> None:
    """Compare each section with the next, or only where one of the two is in some places.

    The order is then checked, since it goes by the same figures.
    """
    pairs = {
        pair: apart
        for pair, apart in neighbours(volume).items()
        if places is None or any(k in places for k in pair)
    }
    sections = placed(engine, volume, pairs)
    calls = [(sections[a], sections[b], apart) for (a, b), apart in pairs.items()]
    for (a, _), fit in zip(pairs, engine.map("Judging the fit", measure_fit, calls), strict=True):
        volume.sections[a].fit = fit
    check_order(engine, volume)
