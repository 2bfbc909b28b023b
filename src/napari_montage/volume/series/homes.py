"""Tell a series from a section, find its folder again, and move it to the one that is chosen."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np

from napari_montage.core.errors import MontageError, Progress
from napari_montage.core.layout.sections import name_of
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Reading, Recipe
from napari_montage.formats.base.files import cause
from napari_montage.formats.base.safe_writing import failures_named, make_folder
from napari_montage.formats.base.urls import is_url
from napari_montage.formats.project.lens_file import read_lenses, write_lenses
from napari_montage.formats.project.project_file import (
    SUFFIX,
    project_bytes,
    read_project,
    write_project,
)
from napari_montage.formats.project.stored_images import both_ways, either_way
from napari_montage.volume.inputs.series import tile_series
from napari_montage.volume.runner.store import digest
from napari_montage.workflow.inputs.inside.tree import Tree
from napari_montage.workflow.inputs.loading import StrPath, Wanted
from napari_montage.workflow.inputs.matched import whole_name

from .record import RECORD, Record, read_record, series_folder, write_record
from .series import ASIDE, LENS, SECTIONS, SNAPSHOT, Series, name_aside, waiting_room


def series_or_section(
    wanted: Wanted,
    recipe: Recipe | None,
    lens: Path | None,
    read: Callable[[Progress], Project],
    progress: Progress,
) -> Series | Project:
    """Open a folder. ``read`` reads it whole, which is tried unless its entries are numbered."""
    path = Path(wanted.tiles)
    if (folder := series_folder(path)) is not None:
        return Series(folder, wanted.sections, progress)
    taken = tile_series(path, recipe.reading if recipe else Reading()).taken
    is_numbered = any(len(family) > 1 for family in Tree(root=path).families(taken))
    project = None
    if wanted.sections is not None or not is_numbered:
        try:
            if not np.ptp((project := read(progress)).tiles.z):
                return project
        except MontageError:
            if len(taken) < 2:
                raise
    try:
        return _of_folder(wanted, recipe, lens, progress)
    except MontageError as error:
        if project is None:
            raise
        notes = (*project.provenance.notes, f"The sections open as one project. {error}")
        return replace(project, provenance=replace(project.provenance, notes=notes))


def _of_folder(
    wanted: Wanted, recipe: Recipe | None, lens: Path | None, progress: Progress
) -> Series:
    given = {role: getattr(wanted, role) for role in ("tiles", "matches", "images", "transforms")}
    folder, record, notes = _home_of([wanted.tiles])
    inputs = {role: both_ways(whole_name(path), folder) for role, path in given.items() if path}
    earlier = record.inputs.items()  # Such as the matches, which need not be named again.
    still = {role: ways for role, ways in earlier if is_url(ways[0]) or either_way(ways, folder)[1]}
    record = replace(record, inputs=still | inputs)
    if recipe is not None:
        record = replace(record, reading=recipe.reading, recipe=recipe)
    lenses = None if lens is None else read_lenses(lens)
    series = _listed(folder, record, lambda: Series(folder, wanted.sections, progress))
    if lenses is not None:
        write_lenses(folder / LENS, lenses)
    series.intake.notes += notes
    return series


def series_of_project(project: Project, progress: Progress) -> Series:
    """Make a series of a project with several sections, as it stands, or take one up again."""
    # Tiles that come from no file, as layers do, are known by their content.
    names = project.provenance.files[:1] or (os.sep + digest(project_bytes(project, Path.home())),)
    folder, record, notes = _home_of(names)
    write_project(make_folder(folder) / SNAPSHOT, project)
    series = _listed(folder, replace(record, inputs={}), lambda: Series(folder, None, progress))
    if record.recipe is None:
        series.tune(project)
        series.take_lens(project)
    series.intake.notes += notes
    return series


def _listed(folder: Path, record: Record, listing: Callable[[], Series]) -> Series:
    """List the sections under a new record. If that fails, the old one stays."""
    before = read_record(folder) if (folder / RECORD).exists() else Record(origin=record.origin)
    write_record(folder, record)
    try:
        return listing()
    except BaseException:
        write_record(folder, before)
        raise


def _room_of(origin: tuple[str, ...]) -> Path:
    return waiting_room() / digest(*map(os.fsencode, origin))


def _home_of(sources: Iterable[StrPath]) -> tuple[Path, Record, list[str]]:
    """Give the folder and the record of the series of an input, and what to say of them."""
    origin = tuple(whole_name(each) if is_url(each) else os.path.realpath(each) for each in sources)
    room = _room_of(origin)
    record = read_record(room) if (room / RECORD).exists() else Record(origin=origin)
    if not record.moved_to or record.sections:  # Or it was worked on while its folder was away.
        return room, record, []
    if _is_home(chosen := Path(record.moved_to), origin):
        return chosen, read_record(chosen), []
    return room, record, [f"The earlier work on this series was in {chosen}, which is gone."]


def _is_home(folder: Path, origin: tuple[str, ...]) -> bool:
    return series_folder(folder) is not None and read_record(folder).origin == origin


def move_to(series: Series, chosen: Path) -> None:
    """Keep the series in a folder from now on; in a new one inside it, if it holds other things.

    Earlier work on the same input that is found there is taken up.
    """
    folder = _free_place(series, Path(os.path.realpath(chosen)))
    old, origin = series.folder, series.record.origin
    if folder == old.resolve():
        return

    def carry() -> Path:
        with failures_named(folder):
            _copy(old, make_folder(folder))
        write_record(old, Record(origin=origin, moved_to=str(folder)))
        for name in ("work", SECTIONS, ASIDE):
            shutil.rmtree(old / name, ignore_errors=True)
        for name in (LENS, SNAPSHOT):
            (old / name).unlink(missing_ok=True)
        return folder

    series.move(carry)


def _free_place(series: Series, chosen: Path) -> Path:
    files = (os.path.realpath(file) for file in series.intake.files if not is_url(file))
    inputs = {*files, *(home for images in series.images for home in images.homes)}
    for above in (chosen, *chosen.parents):
        if str(above) in inputs:
            where = "is an input" if above == chosen else f"lies in the input {above}"
            raise MontageError(f"{chosen} {where}. Choose another folder for the results.")
    endings = (f"-{number}" * (number > 1) for number in count(1))
    folder = chosen
    try:
        while folder.exists() and not _is_home(folder, series.record.origin):
            if folder.is_dir() and not os.listdir(folder):
                break
            folder = chosen / f"{series.name}-stitched{next(endings)}"
    except OSError as error:
        raise MontageError(f"{folder}: cannot be read: {cause(error)}.") from None
    return folder


def _copy(old: Path, new: Path) -> None:
    """Copy a series. Where both folders protect a section, the copy goes to ``set-aside``."""
    record = read_record(old)
    there = read_record(new) if (new / RECORD).exists() else Record(origin=record.origin)
    write_record(new, there)  # So that the folder is known as ours, should the copying fail.
    entries = {entry.z: entry for entry in there.sections}
    files = {path.stem: path for path in (old / SECTIONS).glob(f"[!.]*{SUFFIX}")}
    for entry in record.sections:
        if (source := files.pop(name_of(entry.z), None)) is None:
            continue
        known = entries.get(entry.z)
        if known is None or (entry.state.is_protected and not known.state.is_protected):
            entries[entry.z] = entry
            write_project(make_folder(new / SECTIONS) / source.name, read_project(source))
        elif entry.state.is_protected:
            write_project(name_aside(new, source), read_project(source))
    for path in (*sorted((old / ASIDE).glob("[!.]*")), *files.values()):
        target = make_folder(new / ASIDE) / path.name
        shutil.copyfile(path, name_aside(new, path) if target.exists() else target)
    if (old / SNAPSHOT).exists():
        write_project(new / SNAPSHOT, read_project(old / SNAPSHOT))
    if (old / LENS).exists() and not (new / LENS).exists():
        shutil.copyfile(old / LENS, new / LENS)
    shutil.copytree(old / "work", new / "work", dirs_exist_ok=True)
    inputs = {role: either_way(ways, old)[0] for role, ways in record.inputs.items()}
    moved = replace(
        record,
        inputs={role: both_ways(path, new) for role, path in inputs.items()},
        recipe=there.recipe or record.recipe,
        moved_to="",
        sections=tuple(entries[z] for z in sorted(entries)),
    )
    write_record(new, moved)
