"""Read files into a project as the viewer does, whose defaults differ from those of a script."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from napari_montage.core.errors import MontageError, Progress
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Reading, Recipe
from napari_montage.formats.base.registry import Holds
from napari_montage.formats.base.urls import is_url
from napari_montage.formats.folders.folder import IMAGE_SUFFIXES
from napari_montage.formats.recognise import recognise
from napari_montage.images.files.header import is_mrc
from napari_montage.images.sources.opening import size_of
from napari_montage.workflow.correcting import with_lens_file
from napari_montage.workflow.inputs import loading
from napari_montage.workflow.inputs.options import recipe_of, with_recipe

from .findings import correcting_by_default
from .repairs import unpinned


def roles_of(paths: Sequence[Path]) -> dict[str, Path]:
    """Tell which files hold the ``tiles``, the ``matches``, the ``settings`` and the ``lens``.

    An image stands for its folder, unless it holds a whole montage.
    """
    if len(paths) == 1 and _is_one_tile(paths[0]):
        return {"tiles": paths[0].parent}
    lenses = [path for path in paths if path.suffix.lower() == ".json" and holds(path, Holds.LENS)]
    if len(lenses) > 1:
        raise MontageError(f"{lenses[0]} and {lenses[1]}: open one lens file at a time.")
    roles = loading.sort_files([path for path in paths if path not in lenses])
    return roles | {"lens": lenses[0]} if lenses else roles


def _is_one_tile(path: Path) -> bool:
    if path.suffix.lower() not in IMAGE_SUFFIXES or not path.is_file() or is_mrc(path):
        return False
    try:
        return recognise(path) is None
    except MontageError:  # It is binary, and no format knows it.
        return True


def holds(source: str | os.PathLike[str], content: Holds) -> bool:
    """Say whether a path or URL is a file with some content."""
    found = None if is_url(source) else recognise(Path(source))
    return found is not None and found.holds is content


def is_unstitched(project: Project) -> bool:
    """Say whether tiles are as a microscope left them: with images, and only shifted apart."""
    shapes = project.stage.coefficients[:, 1:]
    has_images = len(project.tiles) > 1 and all(image.found for image in project.tiles.images)
    return has_images and not len(project.matches) and bool((shapes == shapes[0]).all())


def with_found_images(project: Project, folder: Path) -> Project:
    """Look for the missing images in a folder. They correct the sizes that were guessed."""
    before, project = project.tiles.images, loading.with_image_folder(project, folder)
    tiles, notes = project.tiles, project.provenance.notes
    guesses = [note for note in notes if loading.SIZE_IS_UNKNOWN in note]
    if not guesses:
        return project
    size = tiles.size.copy()
    for row, (was, image) in enumerate(zip(before, tiles.images, strict=True)):
        if image.found and not was.found:
            with suppress(MontageError):  # Drawing it will say what is wrong.
                size[row] = size_of(image)
    if all(image.found for image in tiles.images):
        notes = tuple(note for note in notes if note not in guesses)
    provenance = replace(project.provenance, notes=notes)
    return replace(project, tiles=replace(tiles, size=size), provenance=provenance, solution=None)


def opened(
    wanted: loading.Wanted,
    recipe: Recipe | None,
    lens: Path | None,
    progress: Progress,
    before: Project | None = None,
) -> Project:
    """Read the files. Unless a project or a settings file has the say, ask for a correction.

    They then also get the options of the section that was open ``before``.
    """
    project = loading.open_files(wanted, lambda own: recipe or own, progress)
    if recipe is None and not holds(wanted.tiles, Holds.PROJECT):
        project = correcting_by_default(project)
        if before is not None and not before.provenance.in_volume:
            project = _carried_over(unpinned(before), project)
    return project if lens is None else with_lens_file(project, lens)


def _carried_over(before: Project, project: Project) -> Project:
    """Take the options that were changed, and say so. Those of reading suit only like tiles."""
    plain = replace(before, settings=Recipe().solver)
    usual = replace(Recipe(), solver=correcting_by_default(plain).settings)
    theirs, recipe, labels = recipe_of(before), recipe_of(project), []
    for part in fields(Recipe):
        if part.name == "reading" and not _are_alike(before, project):
            continue
        old, default, own = (getattr(each, part.name) for each in (theirs, usual, recipe))
        changes = {}
        for option in fields(old):
            value = getattr(old, option.name)
            if value not in (getattr(default, option.name), getattr(own, option.name)):
                changes[option.name] = value
                labels.append(option.metadata["label"])
        recipe = replace(recipe, **{part.name: replace(own, **changes)})
    if not labels:
        return project
    project = with_recipe(project, recipe)
    note = f"Kept from the section before: {', '.join(labels)}."
    notes = (*project.provenance.notes, note)
    return replace(project, provenance=replace(project.provenance, notes=notes))


def _are_alike(before: Project, project: Project) -> bool:
    old, new = before.tiles, project.tiles
    is_same_kind = (old.origin.format, old.imaging.layers) == (
        new.origin.format,
        new.imaging.layers,
    )
    has_pattern = before.provenance.reading.pattern != Reading.pattern  # It acts while listing.
    return is_same_kind and not has_pattern and np.array_equal(old.size, new.size)
