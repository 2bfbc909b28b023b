"""Keep the output folder from replacing what is not ours, and clear what earlier runs left."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from napari_montage.core.errors import MontageError, WouldReplace
from napari_montage.formats.base.urls import is_url
from napari_montage.formats.ours import is_ours
from napari_montage.formats.project.record_files import DamagedRecord
from napari_montage.formats.recognise import MANIFEST, aligned_folder, recognise
from napari_montage.volume.outputs.result_files import FOUND, NAMES, folder_behind
from napari_montage.workflow.inputs.loading import with_image_folder
from napari_montage.workflow.outputs.guard import check_not_input, check_output, inputs_of

from .manifest import Volume, read_volume, repair_name
from .store import Store, names_in

_PART = re.compile(r"\.(?:(?P<target>.+)\.)?[0-9a-f-]{8,}\.part")
_FOUND_NAME = re.compile(r"-?[\d.]+(_\d+)?\.json")
_NOTE = re.compile(r"([0-9a-f]+-)?[0-9a-f]{32}\.json")


def check_folder(store: Store, sources: Iterable[str], *, overwrite: bool) -> None:
    """Refuse a folder in which an input, or a file that no alignment made, would be replaced."""
    folder, paths = store.folder, [Path(each) for each in sources if not is_url(each)]
    for source in paths:
        if aligned_folder(source) is not None:
            raise MontageError(f"{source} is an aligned volume; name its tiles.json instead.")
        recognise(source)  # A mistyped name fails before a folder is made.
        if source.is_dir() and os.path.exists(folder) and folder.samefile(source):
            raise MontageError(f"{source} is an input. Choose another folder for the output.")
    if aligned_folder(folder) is not None and not overwrite:
        with suppress(DamagedRecord):  # This run replaces it; one of a newer format is refused.
            read_volume(folder)
    if os.path.isdir(folder):
        check_results(store, paths, overwrite=overwrite)
    if not (overwrite or store.is_prepared or aligned_folder(folder)):
        for path in filter(os.path.exists, (folder / name for name in NAMES)):
            raise WouldReplace(f"{path} exists. Choose another folder, or ask to overwrite it.")


def check_results(store: Store, inputs: Collection[Path | str], *, overwrite: bool) -> None:
    """Pass the tile specs, the report and the manifest through the guard."""
    for path in (store.folder / name for name in NAMES[:3]):
        check_not_input(path, inputs, overwrite=overwrite)
        check_output(path, (), (), overwrite=overwrite or _is_vouched_for(path))


def _is_vouched_for(path: Path) -> bool:
    """Know a volume's manifest even if it is damaged, and its tile specs by their checksum."""
    if path.name == MANIFEST:
        return aligned_folder(path) is not None
    return is_ours(path) or folder_behind(path) is not None


def inputs_in(store: Store, volume: Volume, images: Path | None) -> Iterator[str]:
    """Yield every file that came into a volume, also for the sections that were not chosen.

    ``images`` is where to look for the images that are missing.
    """
    yield from volume.inputs
    yield from (str(store.folder / name) for name in ("", *NAMES))
    repaired = [section for section in volume.sections if section.repaired]
    yield from (str(store.folder / repair_name(section.input_z)) for section in repaired)
    sources = [section.source for section in volume.sections]
    for name in (*sources, *volume.not_chosen, *(each.montage.project for each in repaired)):
        project = store.project(name)
        yield from inputs_of(project if images is None else with_image_folder(project, images))


def _entries(folder: Path) -> list[Path]:
    try:
        return list(folder.iterdir())
    except OSError:
        return []


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError):  # What cannot go does no harm, and the next run tries again.
            path.unlink()


def clear_parts(store: Store) -> None:
    """Remove the temporary files of writes that were killed."""
    for folder in (store.folder, store.work, store.done, store.folder / FOUND, store.repairs):
        for path in _entries(folder):
            part = _PART.fullmatch(path.name)
            # An export into the volume's own folder may be under way.
            if part and (folder != store.folder or part["target"] in NAMES):
                _remove([path])


def clear_found_matches(store: Store, current: Collection[str], inputs: Collection[str]) -> None:
    """Remove the matches that only an earlier run found, unless they were given to this one."""
    folder, given = store.folder / FOUND, set(map(os.path.realpath, inputs))
    old = (p for p in _entries(folder) if _FOUND_NAME.fullmatch(p.name) and p.name not in current)
    _remove(path for path in old if os.path.realpath(path) not in given and is_ours(path))
    with suppress(OSError):
        folder.rmdir()  # Only if it is empty.


def clear_outdated_work(store: Store, code: str) -> None:
    """Remove what other code has computed, which no run will take up again."""
    notes = [path for path in _entries(store.done) if _NOTE.fullmatch(path.name)]
    current = [note for note in notes if note.name.startswith(f"{code}-")]
    if len(current) == len(notes):
        return
    with suppress(OSError):
        needed: set[str] = set()
        for path in (*current, store.folder / MANIFEST):
            needed.update(names_in(path.read_bytes()))
        _remove(store.path(name) for name in store.names() if name not in needed)
        _remove(set(notes) - set(current))
