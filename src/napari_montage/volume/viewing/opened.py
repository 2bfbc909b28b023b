"""One section of a volume, with all that a viewer shows of its place there."""

from __future__ import annotations

from dataclasses import dataclass

from napari_montage.core.errors import MontageError
from napari_montage.core.records.project import Project
from napari_montage.volume.fit.maps import fit_maps
from napari_montage.volume.fit.measuring import FitMaps
from napari_montage.volume.fit.verdict import JudgedPair, judged_pairs
from napari_montage.volume.outputs.reporting import report_of
from napari_montage.volume.repairing import section_project, section_with_field
from napari_montage.volume.runner.manifest import Section, Volume
from napari_montage.volume.runner.records import Placement
from napari_montage.volume.runner.store import Store
from napari_montage.volume.series.rows import Row, volume_rows

from .markings import Marking, markings_of


@dataclass(frozen=True, eq=False, kw_only=True)
class Listing:
    """A volume, the row of each of its sections, and what speaks against it as a whole."""

    volume: Volume
    rows: list[Row]
    doubts: list[str]

    @classmethod
    def of(cls, store: Store, volume: Volume) -> Listing:
        """Judge a volume."""
        rows, doubts = volume_rows(store, volume), report_of(volume)["warnings"]
        return cls(volume=volume, rows=rows, doubts=doubts)


@dataclass(frozen=True, eq=False, kw_only=True)
class Beside:
    """A neighbour, by its place. How the two fit is None unless their pixels were compared."""

    place: int
    z: float
    pair: JudgedPair | None = None
    maps: FitMaps | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class OpenedSection:
    """The section at a place in the volume's list.

    Attributes
    ----------
    project
        To be edited: its whole tiles, without a field.
    with_field
        To be drawn: as it is written. None if that is the same.
    beside
        Its neighbours: −1 is the one before, and 1 the one after.
    faults
        Why its markings or its maps could not be read. The section opens without them.
    """

    place: int
    section: Section
    project: Project
    with_field: Project | None
    beside: dict[int, Beside]
    markings: list[Marking]
    faults: list[str]

    @classmethod
    def read(cls, store: Store, volume: Volume, k: int) -> OpenedSection:
        """Read it. No image is opened."""
        section = volume.sections[k]
        is_cut = section.folds is not None and section.folds.whole is not None
        has_field = is_cut or bool(Placement.read(store, section.placement).splines)
        beside = {
            side: Beside(place=k + side, z=volume.sections[k + side].z)
            for side in (-1, 1)
            if 0 <= k + side < len(volume.sections)
        }
        markings, faults = [], []
        try:
            beside |= _compared(store, volume, k)
            markings = markings_of(store, volume, k)
        except MontageError as error:
            faults.append(str(error))
        return cls(
            place=k,
            section=section,
            project=section_project(store, volume, k),
            with_field=section_with_field(store, volume, k) if has_field else None,
            beside=beside,
            markings=markings,
            faults=faults,
        )


def _compared(store: Store, volume: Volume, k: int) -> dict[int, Beside]:
    """Find the neighbours that a section was compared with, which pass over any without images."""
    z, found = volume.sections[k].z, {}
    for pair in judged_pairs(volume):
        if z in (pair.z, pair.fit.other_z):
            side, other = (1, pair.fit.other_z) if z == pair.z else (-1, pair.z)
            maps = fit_maps(store, volume, volume.index(pair.z))
            found[side] = Beside(place=volume.index(other), z=other, pair=pair, maps=maps)
    return found
