"""Write a volume as OME-Zarr, a task for each section, and take up what a killed run has drawn."""

from __future__ import annotations

from collections import defaultdict
from contextlib import closing
from dataclasses import replace
from functools import wraps
from pathlib import Path

import msgspec

from napari_montage.core.errors import Progress, count, portion, silent
from napari_montage.formats.mosaics.unfinished import Unfinished
from napari_montage.formats.mosaics.zarr_writing import Pyramid
from napari_montage.images.pool import in_threads
from napari_montage.volume.runner.cluster import Cluster
from napari_montage.volume.runner.engine import Engine, code_stamp
from napari_montage.volume.runner.store import Store, digest
from napari_montage.volume.tasks import exporting
from napari_montage.volume.tasks.exporting import Done, Job, Placed
from napari_montage.workflow.outputs.drawn import Drawn
from napari_montage.workflow.outputs.planning import Plan
from napari_montage.workflow.outputs.stacking import mosaics_of, size_of

_DRAWING = "Drawing sections"
_KEY_DIGITS = 20


def write_in_tasks(
    target: Path,
    plan: Plan,
    sections: list[Placed],
    progress: Progress,
    *,
    cluster: Cluster | None,
    bars: bool,
) -> tuple[Drawn, list[Done]]:
    """Write what `write_plan` would, and give its account with that of each section."""
    stamps = list(in_threads(Placed.stamp, sections, progress, "Checking images"))
    survey = Drawn()
    first = next(mosaics_of(plan, survey, silent))[1]  # It decides the type of all.
    first.store.set_limit(0)
    version, axes = plan.options.zarr_version, plan.axes
    pyramid = Pyramid(canvas=first.canvas, place=plan.place, axes=axes, version=version)
    job = Job(window=plan.window, options=plan.options, greys=first.greys, pyramid=pyramid)
    key = digest(code_stamp().encode(), job.packed(), msgspec.json.encode([sections, stamps]))
    export = Unfinished.begin(target, key[:_KEY_DIGITS], pyramid)
    engine = Engine(Store(export.folder), cluster, bars=bars)
    engine.store.prepare()

    # A task need only know that this is a volume, and not the z of every plane.
    short = replace(pyramid, axes=replace(axes, sections=axes.sections[:1]))
    packed = replace(job, pyramid=short).packed()
    spans = [(k, k + 1) for k in plan.sections] if axes.sections else [(0, len(plan.sections))]
    calls = [(packed, *each) for each in zip(sections, spans, strict=True)]
    with closing(engine):
        if cluster is None:
            done = _drawn_here(engine, calls, progress)
        else:
            done = engine.map(_DRAWING, exporting.draw_section, calls)
        slabs = [(packed, slab) for slab in export.slabs()]
        engine.map("Joining shards", exporting.join_slab, slabs, keep=False)

    account = Drawn(size=size_of(plan, first.canvas), advice=survey.advice)
    if reused := engine.reused[_DRAWING]:
        account.size += f" An earlier run had drawn {count(reused, 'section')} of it."
    extremes = defaultdict[int, list[float]](list)
    for each in done:
        account.lost += each.lost
        account.omissions += each.omissions
        account.padded += each.padded
        for channel, values in each.extremes.items():
            extremes[channel] += values
    account.omissions += plan.omissions
    export.finish(target, pyramid, extremes)
    return account, done


def _drawn_here(
    engine: Engine, calls: list[tuple[bytes, Placed, tuple[int, int]]], progress: Progress
) -> list[Done]:
    """Draw in this process, under the name of the workers' task, so that each resumes the other."""
    number_of = {call[1].z: number for number, call in enumerate(calls)}

    @wraps(exporting.draw_section)
    def draw(store: Store, job: bytes, section: Placed, planes: tuple[int, int]) -> Done:
        part = portion(progress, number_of[section.z], len(calls))
        return exporting.drawn_into(store, job, section, planes, part)

    return engine.map(_DRAWING, draw, calls)
