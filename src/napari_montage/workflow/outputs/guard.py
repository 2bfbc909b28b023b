"""The one guard that every output passes before it is written."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from napari_montage.core.errors import MontageError, WouldReplace
from napari_montage.core.records.project import Project
from napari_montage.formats.base.files import cause
from napari_montage.formats.base.urls import is_url, public
from napari_montage.formats.ours import is_ours

StrPath = str | os.PathLike[str]
_ADVICE = "Choose another name, or ask to overwrite it (--overwrite)."


def inputs_of(project: Project) -> Iterator[str]:
    """Yield every file and folder that came into a project, whether it is in use or not."""
    yield from project.provenance.files
    yield from project.provenance.other_inputs
    for image in project.tiles.images:
        yield from image.files


def check_output(
    path: StrPath, inputs: Iterable[StrPath], suffixes: Collection[str], *, overwrite: bool
) -> Path:
    """Refuse an output that cannot be written, or that would destroy something unasked.

    Parameters
    ----------
    inputs
        All files and folders that were read. They are only gone through if the output exists.
    suffixes
        The endings that its name may have; any, if there are none.
    overwrite
        Whether the user has asked to replace whatever has this name.

    Raises
    ------
    WouldReplace
        If only ``overwrite`` is lacking.
    """
    if is_url(path):
        raise MontageError(f"{public(path)}: only solved transforms can be written to Render.")
    target = Path(path)
    if suffixes and not target.name.lower().endswith(tuple(suffixes)):
        raise MontageError(f"{target}: the name must end in {' or '.join(suffixes)}.")
    try:
        _check_place(target)
        with suppress(FileNotFoundError):
            target.lstat()  # Fails for a name that is too long.
        check_not_input(target, inputs, overwrite=overwrite)
        if not overwrite and target.exists() and not is_ours(target):
            raise WouldReplace(f"{target} exists, and is no output of napari-montage. {_ADVICE}")
    except (OSError, ValueError) as error:  # ValueError: a null character in the name.
        raise MontageError(f"{target}: cannot be written: {cause(error)}.") from None
    return target


def _check_place(target: Path) -> None:
    folder = target.absolute().parent
    if not folder.is_dir():
        raise MontageError(f"{target}: cannot be written: the folder does not exist.")
    if not os.access(folder, os.W_OK):
        raise MontageError(f"{target}: cannot be written: the folder is read-only.")
    if target.is_dir() and target.suffix.lower() != ".zarr":
        raise MontageError(f"{target}: cannot be written: it is a folder.")


def check_not_input(target: Path, inputs: Iterable[StrPath], *, overwrite: bool) -> None:
    """Do the part of `check_output` that needs only the names of some inputs."""
    if not overwrite and os.path.exists(target) and is_among(target, inputs):
        raise WouldReplace(f"{target} is an input. {_ADVICE}")


def is_among(target: Path, inputs: Iterable[StrPath]) -> bool:
    """Say whether something that exists is one of the inputs by any name, or a folder above one."""
    inside = os.path.join(os.path.realpath(target), "") if target.is_dir() else None
    own = target.stat()
    for name in dict.fromkeys(os.fspath(name) for name in inputs):
        try:
            if os.path.samestat(os.stat(name), own):
                return True
        except (OSError, ValueError):  # A stale path, or a URL.
            continue
        if inside and os.path.realpath(name).startswith(inside):
            return True
    return False
