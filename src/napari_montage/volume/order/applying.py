"""Align a volume again in another order, from what its folder remembers of the first time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from napari_montage.core.errors import MontageError
from napari_montage.core.layout.sections import Sections
from napari_montage.volume import pipeline
from napari_montage.volume.inputs.intake import Inputs
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import read_volume


def align_in_order(engine: Engine, order: str | None = None) -> dict[str, Any]:
    """Align the engine's folder with the same input and options, and give the report.

    ``order`` is as for ``--section-order``. By default it is the likely one of the last report.
    """
    folder = engine.store.folder
    volume = read_volume(folder)
    if order is None and not (order := volume.order.likely if volume.order else ""):
        raise MontageError(f"{folder}: no other order of the sections is known to be likely.")
    if (request := volume.request) is None or not request.places:
        raise MontageError(
            f"{folder} does not remember its input, since an earlier version made it or its URL "
            f"has a login or a query. Run align again with --section-order={order}"
        )
    sections = Sections.parse(request.sections) if request.sections else None
    return pipeline.run(
        engine,
        Inputs(sections=sections, **request.places),
        request.recipe,
        replace(volume.aligning, section_order=order),
        backend=request.backend,
        given=request.given,
    )
