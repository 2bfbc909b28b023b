"""Draw the layers of an export one after the other, into one file."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from itertools import chain
from pathlib import Path

from napari_montage.core.errors import MontageError, Progress, count, portion
from napari_montage.core.layout.sections import name_of
from napari_montage.core.records.layers import Layer
from napari_montage.core.records.ledger import Kind, Omission
from napari_montage.drawing.mosaic import Mosaic
from napari_montage.drawing.scene import Scene
from napari_montage.drawing.usual import Greys
from napari_montage.formats.mosaics.writing import write_mosaic
from napari_montage.images.canvas import Canvas

from .drawn import Drawn
from .planning import Plan, Section


def write_plan(target: Path, plan: Plan, progress: Progress) -> Drawn:
    """Write an export in the format that the name ends in, and account for what it lacks."""
    if plan.axes.sections and target.suffix.lower() != ".zarr":
        raise MontageError(f"{target}: a volume needs .ome.zarr. Or choose one section (--z).")
    if target.suffix.lower() == ".png":
        plan = plan.as_one_picture()
    account = Drawn()
    mosaics = mosaics_of(plan, account, progress)
    first = next(mosaics)
    canvas = first[1].canvas
    write_mosaic(
        target,
        ((at, mosaic.stream) for at, mosaic in chain([first], mosaics)),
        canvas=canvas,
        place=plan.place,
        axes=plan.axes,
        zarr_version=plan.options.zarr_version,
        progress=progress,
    )
    account.size = size_of(plan, canvas)
    account.omissions += plan.omissions
    return account


def mosaics_of(
    plan: Plan, account: Drawn, progress: Progress, greys: Greys | None = None
) -> Iterator[tuple[Layer, Mosaic]]:
    """Yield the layers that have pixels, and note what each lacked once it has been drawn.

    The ``greys`` of the first layer serve for all. Give them if the plan is part of a larger one.

    Raises
    ------
    MontageError
        If none has any, and there are no greys.
    """

    @lru_cache(1)  # The channels and planes of a section follow each other.
    def scene_of(section: Section) -> Scene:
        scene = section.scene()
        account.omissions += _without_room(plan, section, scene)
        return scene

    layers, empty = plan.layers(), []
    for k, at in enumerate(layers):
        part = portion(progress, k, len(layers), "Drawing sections" if plan.axes.sections else "")
        scene = scene_of(plan.sections[at.plane])
        rows = scene.visible(plan.window)
        try:
            mosaic = plan.mosaic(at, scene, greys, part)
        except MontageError as error:
            name = plan.name_of(at)
            empty.append(f"{name} is empty. {error}" if name else str(error))
            kind: Kind = "section" if plan.axes.sections else "plane"
            # If no tile is in the window, the region is the cause.
            account.omissions += [
                Omission(kind=kind, number=1, text=empty[-1], asked=not len(rows))
            ]
            continue
        if greys is None:
            account.advice = mosaic.advice()  # The tiles that it reads stay for the drawing.
        greys = mosaic.greys
        yield at, mosaic
        account.enter(mosaic.store, rows)
        mosaic.store.set_limit(0)  # Whoever still holds the mosaic does not hold its tiles.
    if greys is None:
        raise MontageError(empty[0])


def _without_room(plan: Plan, section: Section, scene: Scene) -> list[Omission]:
    """Account for a section of a volume that has more channels or time points than the first."""
    own, usual = scene.tiles.imaging.layers, plan.axes.layers
    if plan.as_matched or (own.times <= usual.times and own.channels <= usual.channels):
        return []
    text = (
        f"Section {name_of(section.z)} has more channels or time points than the first, and these "
        "are left out. Export it alone (--z) to keep them."
    )
    return [Omission(kind="channel", number=1, text=text)]


def size_of(plan: Plan, canvas: Canvas) -> str:
    """Say how large an export is."""
    window, layers = plan.window, plan.axes.layers
    what = "volume" if plan.axes.sections else "mosaic"
    numbers = zip(layers.shape[::-1], ("plane", "channel", "time point"), strict=True)
    axes = " and ".join(count(number, noun) for number, noun in numbers if number > 1)
    size = f"The {what} is {window.width:,} × {window.height:,} px of {canvas.dtype}"
    return f"{size} in {axes}." if axes else f"{size}."
