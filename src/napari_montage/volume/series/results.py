"""What comes of a series: a volume, mosaics, or a Render stack."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_montage.core.errors import MontageError, Progress, count, portion
from napari_montage.core.layout.sections import Sections, listed, name_of
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Aligning, Recipe
from napari_montage.formats.base.safe_writing import failures_named, make_folder
from napari_montage.formats.matches.point_matches import write_pairs
from napari_montage.formats.ours import is_ours
from napari_montage.formats.project.project_file import read_project
from napari_montage.formats.renderws.service import write_stack
from napari_montage.formats.renderws.tile_specs import resolved_sections
from napari_montage.volume import pipeline
from napari_montage.volume.inputs.inherited import Inherited
from napari_montage.volume.inputs.intake import Inputs
from napari_montage.volume.inputs.sources import stamp_of
from napari_montage.volume.outputs import result_files
from napari_montage.volume.outputs.reporting import report_of
from napari_montage.volume.runner.manifest import read_volume
from napari_montage.volume.runner.store import Store, digest
from napari_montage.workflow.outputs import exporting
from napari_montage.workflow.outputs.masks import with_mask_files
from napari_montage.workflow.outputs.saving import check_result_target
from napari_montage.workflow.solving import solution_of

from . import tasks
from .record import State, Verdict
from .series import SECTIONS, VOLUME, Series
from .watching import watched_engine

MOSAICS, _ACROSS = "mosaics", "matches-across"


def align_series(
    series: Series, aligning: Aligning, *, workers: int, backend: str, progress: Progress
) -> Path:
    """Align the saved sections, each with its edits and options, and give the volume's folder."""
    store = Store(series.folder / VOLUME)
    for k in range(len(series.z)):
        if series.entry(k).state in (State.WAITING, State.FAILED) or not series.path(k).exists():
            series.keep_unstitched(k, _unstitched(series, k))
    inputs = Inputs(
        tiles=str(series.folder / SECTIONS),
        matches=_matches_across(series),
        sections=Sections.parse(",".join(map(name_of, series.z))),
        inherited=_inherited(series),
    )
    aligning = replace(aligning, section_order=aligning.section_order or _applied_order(series))
    with watched_engine(store, workers, progress) as engine:
        pipeline.run(engine, inputs, Recipe(), aligning, backend=backend)
    return store.folder


def _inherited(series: Series) -> Inherited:
    """Gather what the saved sections do not know of their input."""
    intake, doubts = series.intake, list(series.intake.doubts)
    if outdated := [z for k, z in enumerate(series.z) if _is_outdated(series, k)]:
        doubts.append(f"The input now has other tiles for section {listed(outdated)}.")
    return Inherited(
        files=tuple(intake.files),
        omissions=tuple(each for each in intake.omissions if not each.asked),
        doubts=tuple(doubts),
    )


def _applied_order(series: Series) -> str:
    """Give the order that the user has applied to an earlier volume of the same sections."""
    with suppress(MontageError):  # There may be none yet.
        volume = read_volume(series.folder / VOLUME)
        if volume.request is not None and volume.request.z == series.z:
            return volume.aligning.section_order
    return ""


def _unstitched(series: Series, k: int) -> Project:
    try:
        return series.project(k)
    except MontageError:  # The tuned options do not suit it, as a crop may not.
        return tasks.prepared(series.store, series.start(k, Recipe(), None))


def _is_outdated(series: Series, k: int) -> bool:
    return series.entry(k).source != series.images[k].source


def _matches_across(series: Series) -> str | None:
    """Write the matches between sections that came with the input, and give their folder."""
    store, cuts, folder = series.store, series.intake.sections, series.folder / _ACROSS
    across = {(a, b): pieces for (a, b), pieces in series.intake.pieces.items() if a != b}
    with failures_named(folder):  # An earlier input may have had matches between other sections.
        for path in filter(is_ours, list(folder.glob("*_*.json"))):
            path.unlink()
    for (a, b), pieces in across.items():
        first, second = (store.project(cuts[k].project).tiles for k in (a, b))
        path = make_folder(folder) / f"{name_of(cuts[a].z)}_{name_of(cuts[b].z)}.json"
        write_pairs(path, result_files.lines_across(store, first, second, pieces))
    return str(folder) if across else None


def _accepted(series: Series) -> list[int]:
    if places := [k for k in range(len(series.z)) if series.entry(k).state is State.ACCEPTED]:
        return places
    raise MontageError("No section is accepted yet.")


def _doubts_of(series: Series, places: list[int]) -> list[str]:
    z = [series.z[k] for k in places if series.entry(k).summary.verdict is Verdict.NOT_READY]
    return [*series.doubts, *[f"Section {listed(z)} was accepted, but is not ready."] * bool(z)]


def mosaic_path(series: Series, k: int) -> Path:
    """Name the mosaic of a section, so that the names sort by z."""
    whole, point, rest = name_of(series.z[k]).partition(".")
    return series.folder / MOSAICS / f"z{whole.zfill(4)}{point}{rest}.ome.tif"


def export_mosaics(series: Series, progress: Progress) -> tuple[list[str], list[str]]:
    """Draw the accepted sections with the tuned options, but for those whose mosaic is up to date.

    Gives lines for the user, and the reasons not to trust the mosaics.
    """
    places, recipe, doubts, fresh = _accepted(series), series.record.recipe, [], 0
    folder = make_folder(series.folder / MOSAICS)
    for done, k in enumerate(places):
        path, name = mosaic_path(series, k), name_of(series.z[k])
        within = portion(progress, done, len(places), f"Exporting section {name}")
        within("", 0.0)
        try:
            project = read_project(series.path(k))
            project = replace(project, rendering=recipe.rendering) if recipe else project
            images = (file for image in project.tiles.images for file in image.files)
            stamp = stamp_of([series.path(k), *images])
            basis = digest(stamp.encode(), repr(project.rendering).encode())
            if series.entry(k).exported == basis and path.exists():
                fresh += 1
                continue
            lost = exporting.draw(
                project, path, None, None, overwrite=False, progress=within
            ).doubts()
        except MontageError as error:
            lost = [str(error)]
        doubts += [f"Section {name}: {text}" for text in lost]
        if not lost:
            series.note_export(k, basis)
    written = sum(mosaic_path(series, k).exists() for k in places)
    lines = [f"Saved {count(written, 'mosaic')} in {folder}."]
    lines += [f"{fresh:,} had not changed."] * bool(fresh)
    return lines, [*_doubts_of(series, places), *doubts]


def send_sections(
    series: Series, url: str, progress: Progress, *, overwrite: bool
) -> tuple[list[str], list[str]]:
    """Write the accepted sections to a Render stack. Gives notes, and the reasons for doubt."""
    places, notes = _accepted(series), []

    def solved(k: int) -> Project:
        project = read_project(series.path(k))
        solution_of(project)
        return project

    def collections() -> Iterator[dict[str, Any]]:
        for done, k in enumerate(places):
            progress("Sending to Render", done / len(places))
            project = solved(k)
            tiles, more = with_mask_files(project, url, overwrite=overwrite)
            notes.extend(more)
            transforms = solution_of(project).transforms
            yield from resolved_sections(tiles, transforms, ~project.controls.excluded)

    check_result_target(solved(places[0]), url, overwrite=overwrite)
    notes += write_stack(url, collections(), series.intake.files, overwrite=overwrite)
    return list(dict.fromkeys(notes)), _doubts_of(series, places)


def send_volume(
    store: Store, url: str, progress: Progress, *, overwrite: bool
) -> tuple[list[str], list[str]]:
    """Do so with all sections of an aligned volume."""
    volume = read_volume(store.folder)

    def collections() -> Iterator[dict[str, Any]]:
        for done, collection in enumerate(result_files.collections(store, volume)):
            progress("Sending to Render", done / len(volume.sections))
            yield collection

    notes = write_stack(url, collections(), volume.inputs, overwrite=overwrite)
    return notes, report_of(volume)["warnings"]
