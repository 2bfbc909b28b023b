"""Put the sections that were read into the order that the user gave."""

from __future__ import annotations

import os
from collections.abc import Collection
from dataclasses import replace

from napari_montage.core.errors import count
from napari_montage.core.layout.orders import parse_order, renumbered
from napari_montage.core.layout.sections import name_of
from napari_montage.core.records.ledger import Omission, some_names
from napari_montage.core.records.settings import Recipe
from napari_montage.formats.base.urls import is_url, public
from napari_montage.volume.inputs.intake import Inputs, Intake
from napari_montage.volume.runner.engine import Engine

from . import tasks
from .records import Request


def request_of(
    inputs: Inputs, intake: Intake, recipe: Recipe, given: Collection[str], backend: str
) -> Request:
    """Note what was asked for. The sections must still be in the order of the input."""
    named = {name: place for name, place in vars(inputs).items() if isinstance(place, str)}
    places = {name: p if is_url(p) else os.path.abspath(p) for name, p in named.items()}
    has_secret = any(is_url(p) and public(p) != p.rstrip("/") for p in places.values())
    return Request(
        places={} if has_secret else places,
        sections=inputs.sections.text if inputs.sections else "",
        z=[cut.z for cut in intake.sections],
        recipe=recipe,
        given=sorted(given),
        backend=backend,
        inherited=inputs.inherited,
    )


def put_in_order(engine: Engine, intake: Intake, text: str) -> None:
    """Give the sections their new z, with their matches. Tiles keep their ids and groups."""
    if not text:
        return
    cuts, z = intake.sections, [cut.z for cut in intake.sections]
    new_z = renumbered(parse_order(text, z), z)
    moved = [cut for cut in cuts if new_z.get(cut.z, cut.z) != cut.z]
    names = engine.map("Renumbering", tasks.renumber, [(c.project, new_z[c.z]) for c in moved])
    by_z = {cut.z: cut for cut in cuts}
    for cut, name in zip(moved, names, strict=True):
        by_z[cut.z] = replace(cut, z=new_z[cut.z], project=name, renumbered_from=cut.z)
    intake.sections = [by_z[each] for each in new_z]
    if left := [cut for cut in cuts if cut.z not in new_z]:
        left_z = tuple(name_of(cut.z) for cut in left)
        told = f"Left out {count(len(left), 'section')} that the order lacks: {some_names(left_z)}."
        intake.not_chosen += left
        intake.omissions.append(
            Omission(kind="section", number=len(left), text=told, names=left_z, asked=True)
        )
    place = {each: k for k, each in enumerate(new_z)}
    pieces = {
        (place[z[a]], place[z[b]]): own
        for (a, b), own in intake.pieces.items()
        if z[a] in place and z[b] in place
    }
    calls = [(name,) for (a, b), own in pieces.items() if a > b for name in own]
    turned = iter(engine.map("Renumbering", tasks.turn_piece, calls))
    intake.pieces = {
        (min(a, b), max(a, b)): [next(turned) for _ in own] if a > b else own
        for (a, b), own in pieces.items()
    }
