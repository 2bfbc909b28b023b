"""Measure the seams and the fit of an aligned volume afresh, without changing its folder."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_montage.core.errors import MontageError, Progress, silent
from napari_montage.core.records.project import Project
from napari_montage.volume.fit.measuring import figures_of, maps_between, placed_scene
from napari_montage.volume.fit.pairs import neighbours
from napari_montage.volume.inputs.options import Changes, of_pixels, overridden, with_changes
from napari_montage.volume.outputs.reporting import report_of
from napari_montage.volume.runner.manifest import Section, Volume
from napari_montage.volume.runner.records import Placement
from napari_montage.volume.runner.store import Store
from napari_montage.volume.runner.tidying import inputs_in
from napari_montage.volume.tasks import pixels
from napari_montage.volume.tasks.final_transforms import placed_project
from napari_montage.workflow.inputs import loading
from napari_montage.workflow.measuring import readable, with_seams_measured
from napari_montage.workflow.solving import solution_of


def _montage(
    store: Store, volume: Volume, section: Section, changes: Changes, images: Path | None
) -> Project:
    """Give a section's montage under the options of a check, with nothing known of its pixels."""
    project = with_changes(store.project(section.montage.project), of_pixels(changes))
    if images is not None:
        project = loading.with_image_folder(project, images)
    tolerance = overridden(volume.recipe, changes).solver.tolerance
    return replace(pixels.with_tolerance(project, tolerance), seams=None, looks=None)


def placed_section(
    store: Store, volume: Volume, section: Section, changes: Changes, images: Path | None
) -> Project:
    """Give one section under the maps that are written for it, to be checked like any project."""
    montage = _montage(store, volume, section, changes, images)
    project = placed_project(montage, Placement.read(store, section.placement))
    files = tuple(inputs_in(store, volume, images))
    return replace(project, provenance=replace(project.provenance, other_inputs=files))


def checked(
    store: Store,
    volume: Volume,
    chosen: list[Section],
    changes: Changes,
    *,
    images: Path | None,
    progress: Progress,
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Read the pixels of some sections, one at a time, where the volume has them.

    Returns
    -------
    report
        The volume's, in which these sections are judged anew. Its seams are only theirs.
    retakes
        All their places to image again.
    """
    seen, retakes = {}, []

    def findings() -> Iterator[pixels.Findings]:
        for number, section in enumerate(chosen):
            progress("Checking seams", number / len(chosen))
            montage = _montage(store, volume, section, changes, images)
            if not readable(montage).any():
                continue
            final = placed_project(montage, Placement.read(store, section.placement))
            final = with_seams_measured(final, solution_of(final).transforms, silent)
            montage = replace(montage, seams=final.seams, looks=final.looks)
            if section.folds and section.folds.whole:
                uncut = replace(section, montage=section.folds.whole)
                montage = _montage(store, volume, uncut, changes, images)
                montage = with_seams_measured(montage, solution_of(montage).transforms, silent)
            seen[section.z], found = pixels.seen_in(montage, final)
            retakes.extend(found.retake)
            yield found

    total = pixels.summed(findings())
    if not seen:
        raise MontageError(
            f"{store.folder}: seams are checked in the images, but none was found. "
            "Say where they are (--images)."
        )
    sections = [replace(each, seen=seen.get(each.z, each.seen)) for each in volume.sections]
    # With other images, a section may have some that had none when it was aligned.
    sections = [replace(each, has_images=each.has_images or each.z in seen) for each in sections]
    pairs = neighbours(replace(volume, sections=sections))
    due = [(a, b) for a, b in pairs if sections[a].z in seen and sections[b].z in seen]
    for number, (a, b) in enumerate(due):
        progress("Comparing sections", number / len(due))
        first, second = (
            placed_scene(store, _montage(store, volume, each, changes, images), each.placement)
            for each in (sections[a], sections[b])
        )
        sections[a].fit = figures_of(maps_between(first, second, pairs[a, b]), sections[b].z)
    recipe = overridden(volume.recipe, changes)
    return report_of(replace(volume, sections=sections, findings=total, recipe=recipe)), retakes
