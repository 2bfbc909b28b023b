"""``series.json``: where a series comes from, its options, and how far each section has got."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import msgspec

from napari_montage.core.errors import MontageError
from napari_montage.core.records.settings import Reading, Recipe
from napari_montage.formats.base.safe_writing import make_folder
from napari_montage.formats.base.text import read_utf8
from napari_montage.formats.project.record_files import read_record_file, write_record_file
from napari_montage.formats.project.versions import StoredFormat
from napari_montage.volume.runner.store import Store

RECORD = "series.json"
_SERIES = StoredFormat(name="napari-montage series", noun="a napari-montage series")
_Spellings = Annotated[list[str], msgspec.Meta(min_length=1)]


class State(StrEnum):
    """How far a section has got."""

    WAITING = "waiting"
    FAILED = "failed"
    STITCHED = "stitched"
    EDITED = "edited"
    ACCEPTED = "accepted"

    @property
    def is_protected(self) -> bool:
        """Whether the section holds the user's work, which no run replaces."""
        return self in (State.EDITED, State.ACCEPTED)


class Verdict(StrEnum):
    """Whether to trust a section. Accepting it has no say in that."""

    READY = "Ready"
    NOT_READY = "Not ready"
    UNCHECKED = "Unchecked"


@dataclass(frozen=True, kw_only=True)
class Summary:
    """What a list shows of a section. A figure is None if it was not measured.

    Attributes
    ----------
    worst_seam_px
        The gap along the worst stretch of the worst seam, in the pixels.
    is_torn
        Whether a seam shows other tissue on its two sides, so that it has no gap to measure.
    """

    verdict: Verdict = Verdict.UNCHECKED
    warnings: tuple[str, ...] = ()
    worst_seam_px: float | None = None
    is_torn: bool = False
    residual_px: float | None = None
    mean_area: float | None = None
    area_deviation: float | None = None


@dataclass(frozen=True, kw_only=True)
class Entry:
    """One section. Unless it waits or has failed, its project is in ``sections``.

    Attributes
    ----------
    source
        Sums up the names of the tiles and images that the input had for this z.
    made
        The file of the store that a run copied to ``sections``; empty if the dock saved it.
    exported
        Sums up what its mosaic was last drawn from.
    """

    z: float
    state: State = State.WAITING
    source: str = ""
    summary: Summary = Summary()
    made: str = ""
    exported: str = ""


@dataclass(frozen=True, kw_only=True)
class Record:
    """A series.

    Attributes
    ----------
    origin
        The real paths or the URLs that the user opened, by which the series is found again.
    inputs
        The ``tiles`` and any ``matches``, ``images`` and ``transforms``, each as `both_ways`
        spells it. There are none if the input is the project ``input.montage`` in the folder.
    reading
        The options with which the sections are listed.
    recipe
        The options of the tuned section; None until there is one.
    is_running
        Whether a run was neither finished nor cancelled, and so is to be taken up again.
    moved_to
        In the user's data folder: the folder that was chosen for the series.
    """

    origin: Annotated[tuple[str, ...], msgspec.Meta(min_length=1)]
    inputs: dict[str, _Spellings] = field(default_factory=dict)
    reading: Reading = Reading()
    recipe: Recipe | None = None
    is_running: bool = False
    moved_to: str = ""
    sections: tuple[Entry, ...] = ()


def series_folder(path: Path) -> Path | None:
    """Give the folder of a series, if a path is that folder or its record."""
    folder = path.parent if path.name == RECORD else path
    if not os.path.isfile(folder / RECORD):
        return None
    with suppress(MontageError):
        if _SERIES.name.encode() in read_utf8(folder / RECORD):
            return folder
    return folder if Store(folder).is_prepared else None  # Reading says how it is damaged.


def may_be_series(source: Path | str) -> bool:
    """Say whether something that is opened is a folder, or the record of a series."""
    return isinstance(source, Path) and (source.is_dir() or series_folder(source) is not None)


def write_record(folder: Path, record: Record) -> None:
    """Write the record, or leave the old one as it was."""
    write_record_file(make_folder(folder) / RECORD, _SERIES, record)


def read_record(folder: Path) -> Record:
    """Read a record of this or an earlier version."""
    advice = f"The projects in {folder / 'sections'} open without it."
    return read_record_file(folder / RECORD, _SERIES, Record, advice=advice)
