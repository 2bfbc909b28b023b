"""Draw the sections of an aligned volume."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from pathlib import Path

import numpy as np

from napari_montage.core.errors import Progress
from napari_montage.core.layout.sections import Sections
from napari_montage.core.records.ledger import Omission
from napari_montage.core.records.project import Project
from napari_montage.drawing.scene import Scene
from napari_montage.images.files.contents import unused_contents
from napari_montage.volume.inputs.options import Changes, of_pixels, overridden, with_changes
from napari_montage.volume.runner.manifest import Section, read_volume
from napari_montage.volume.runner.records import Placement
from napari_montage.volume.runner.store import Store
from napari_montage.volume.runner.tidying import inputs_in
from napari_montage.volume.tasks.final_transforms import placed_maps
from napari_montage.workflow.brightness import with_brightness
from napari_montage.workflow.inputs import loading
from napari_montage.workflow.outputs import planning
from napari_montage.workflow.outputs.exporting import MOSAIC_SUFFIXES
from napari_montage.workflow.outputs.guard import check_output
from napari_montage.workflow.outputs.stacking import write_plan

from .accounting import omissions_in
from .reporting import conclusion, left_out, report_of

_CLOSE_PX = 0.05
"""A cubic for each tile stands in for a field that it follows so closely, as it draws faster."""


def scene_of(
    store: Store, section: Section, images: Path | None = None, changes: Changes | None = None
) -> Scene:
    """Give a section as it lies in the volume, with its field."""
    return _placed(store, section, _project_of(store, section, images, changes or {}))


def _project_of(store: Store, section: Section, images: Path | None, changes: Changes) -> Project:
    project = with_changes(store.project(section.montage.project), changes)
    return project if images is None else loading.with_image_folder(project, images)


def _placed(store: Store, section: Section, project: Project) -> Scene:
    maps = placed_maps(project.tiles, Placement.read(store, section.placement))
    maps = maps.simplified(_CLOSE_PX)
    return Scene.of(
        project, maps.transforms, np.flatnonzero(~project.controls.excluded), maps.tiles
    )


def export_volume(
    folder: Path,
    target: Path,
    changes: Changes,
    *,
    sections: Sections | None,
    region: Sequence[float] | None,
    thickness_nm: float | None,
    images: Path | None,
    overwrite: bool,
    progress: Progress,
) -> list[str]:
    """Export some sections, or all, on the canvas of the whole volume.

    Gives lines for the user, which end with whether to trust the result.
    """
    store, volume = Store(folder), read_volume(folder)
    every, ledger = volume.sections, omissions_in(volume)
    boxes = np.array([section.figures.box for section in every if section.figures])
    if sections is not None:
        every = list(compress(every, sections.among([section.z for section in every], folder)))
    check_output(target, inputs_in(store, volume, images), MOSAIC_SUFFIXES, overwrite=overwrite)
    options = overridden(volume.recipe, changes).rendering
    unused: list[Omission] = []
    # The other planes of a file may belong to other sections; reading has accounted for those.
    known = {"plane", *(omission.kind for omission in ledger if not omission.asked)}

    def inspected(section: Section) -> Scene:
        project = _project_of(store, section, images, of_pixels(changes))
        scene = _placed(store, section, with_brightness(replace(project, rendering=options)))
        found = unused_contents([scene.tiles.images[row] for row in scene.rows])
        unused.extend(omission for omission in found if omission.kind not in known)
        return scene

    chosen = [planning.Section(section.z, partial(inspected, section)) for section in every]
    whole = planning.window_around(boxes[:, :2].min(0) - 0.5, boxes[:, 2:].max(0) - 0.5)
    window = planning.window_in(whole, region, options.scale)
    first = with_changes(store.project(every[0].source), of_pixels(changes))
    plan = planning.plan_for(chosen, window, options, first.tiles, thickness_nm)
    drawn = write_plan(target, plan, progress)
    drawn.omissions += unused
    report = report_of(volume)
    return [*drawn.facts(), *left_out(report), *conclusion(report, drawn.doubts())]
