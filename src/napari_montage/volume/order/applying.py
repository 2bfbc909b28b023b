"""Align a volume again in another order, from what its folder remembers of the first time."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from typing import Any

from napari_montage.core.errors import MontageError
from napari_montage.core.layout.orders import parse_order, renumbered
from napari_montage.core.layout.sections import Sections, name_of
from napari_montage.core.records.settings import Aligning
from napari_montage.volume import pipeline
from napari_montage.volume.inputs.intake import Inputs
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import Volume, read_volume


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
        Inputs(sections=sections, inherited=request.inherited, **request.places),
        request.recipe,
        _reordered(volume, request.z, order),
        backend=request.backend,
        given=request.given,
    )


def _reordered(volume: Volume, input_z: list[float], order: str) -> Aligning:
    """Give the options another order. Frozen and stiffened sections stay so under their new z."""
    new_z, aligning = renumbered(parse_order(order or ":", input_z), input_z), volume.aligning

    def followed(text: str) -> str:
        chosen = Sections.parse(text).hold([section.z for section in volume.sections])
        own = (section.input_z for section in compress(volume.sections, chosen))
        return ",".join(name_of(new_z[z]) for z in own if z in new_z)

    stiffened = ((followed(text), factor) for text, factor in aligning.stiffen_sections)
    return replace(
        aligning,
        section_order=order,
        freeze_sections=aligning.freeze_sections and followed(aligning.freeze_sections),
        stiffen_sections=tuple((text, factor) for text, factor in stiffened if text),
    )
