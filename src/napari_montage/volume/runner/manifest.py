"""``volume.json``: which files of the store make up the aligned volume. See ``docs/formats.md``."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from napari_montage.core.errors import MontageError
from napari_montage.core.layout.sections import listed, name_of
from napari_montage.core.records.cameras import Camera
from napari_montage.core.records.ledger import Omission
from napari_montage.core.records.settings import Aligning, Recipe
from napari_montage.formats.project.record_files import (
    DamagedRecord,
    read_record_file,
    write_record_file,
)
from napari_montage.formats.project.versions import Document, NamedArrays, StoredFormat
from napari_montage.formats.recognise import MANIFEST
from napari_montage.volume.dense.records import Dense
from napari_montage.volume.fit.records import Fit
from napari_montage.volume.folds.records import Folds
from napari_montage.volume.order.records import OrderCheck, Request
from napari_montage.volume.tasks.final_transforms import Figures
from napari_montage.volume.tasks.joint_solve import Slab
from napari_montage.volume.tasks.montage import Montage
from napari_montage.volume.tasks.pixels import Findings, Outlook, Seen
from napari_montage.volume.tasks.section_pairs import Link


def _to_version_2(document: Document, _: NamedArrays) -> None:
    """Mark what version 1 never did: it sought no folds and compared no sections in the pixels."""
    document |= dict.fromkeys(("dense", "order", "request"))
    for section in document["sections"]:
        section |= {"folds": None, "fit": None, "renumbered_from": None, "mirrored": False}


_VOLUME = StoredFormat(
    name="napari-montage volume", noun="a napari-montage volume", steps=(_to_version_2,)
)


@dataclass(kw_only=True)
class Section:
    """What is known of a section; the stages fill it in. Strings name files of the store.

    Attributes
    ----------
    source
        The project as it was read.
    stamp
        Of its images; empty if they have not been needed.
    frame
        In which its matches to other sections are kept; if empty, that of the volume's options.
    undrawn
        What was left out when it was drawn in order to be matched to other sections.
    seen
        What its pixels say, if they were read.
    renumbered_from
        Its z in the input, if an order has given it another.
    mirrored
        Whether it was turned over, since it is the mirror image of its neighbours.
    fit
        How it lies on the next section, if their pixels were compared.
    """

    z: float
    tiles: int
    source: str
    has_images: bool
    montage: Montage
    frozen: bool = False
    repaired: bool = False
    stiffness: float = 1.0
    stamp: str = ""
    failure: str = ""
    rough: str = ""
    placement: str = ""
    specs: str = ""
    figures: Figures | None = None
    frame: str = ""
    undrawn: tuple[Omission, ...] = ()
    seen: Seen | None = None
    folds: Folds | None = None
    renumbered_from: float | None = None
    mirrored: bool = False
    fit: Fit | None = None

    @property
    def input_z(self) -> float:
        """Its z in the input, by which its repair is named."""
        return self.z if self.renumbered_from is None else self.renumbered_from


@dataclass(kw_only=True)
class Pair:
    """Two sections, by their places in the list, with their matches before and after judging.

    Attributes
    ----------
    rejected
        Whether it contradicts the other pairs as a whole.
    undecided
        Whether another pair might have been rejected in its place.
    """

    a: int
    b: int
    pieces: list[str]
    link: Link
    found: bool = False
    rejected: bool = False
    undecided: bool = False

    @property
    def holds(self) -> bool:
        """Whether it ties the sections together."""
        return self.link.matches > 0 and self.link.firm and not self.rejected


@dataclass(kw_only=True)
class LensEstimate:
    """The lenses that were estimated for the whole volume.

    Attributes
    ----------
    projects
        Those that carry them.
    z
        The sections that they come from.
    """

    projects: list[str] = field(default_factory=list)
    cameras: list[Camera] = field(default_factory=list)
    z: list[float] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(kw_only=True)
class Volume:
    """An alignment.

    Attributes
    ----------
    weights
        Of matches across 1, 2 ... sections; the last serves for all further ones.
    slabs
        The places of the first and the last section of each, and how its solve went.
    joined
        The pairs of sections that the stages that ran have tied together.
    rough_is_ours
        Whether the rough alignment was solved, not given.
    written
        The SHA-256 of ``tiles.json``.
    inputs, not_chosen
        For the guard: the files that were read, and the projects of the sections left out.
    omissions, doubts
        What reading left out, and what speaks against the input. Montages have their own.
    findings, outlook
        What the pixels of all sections show, and what a correction would mend in one of them.
    order
        What the pixels say of the order of the sections, if they were compared.
    """

    recipe: Recipe
    aligning: Aligning
    backend: str
    sections: list[Section]
    pairs: list[Pair] = field(default_factory=list)
    joined: list[tuple[int, int]] = field(default_factory=list)
    lam: float | None = None
    weights: list[float] = field(default_factory=list)
    slabs: list[tuple[int, int, Slab]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    rough_is_ours: bool = False
    tasks: dict[str, dict[str, float]] = field(default_factory=dict)
    seconds: float = 0.0
    written: str = ""
    inputs: list[str] = field(default_factory=list)
    not_chosen: list[str] = field(default_factory=list)
    omissions: list[Omission] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    lenses: LensEstimate = field(default_factory=LensEstimate)
    findings: Findings | None = None
    outlook: Outlook | None = None
    dense: Dense | None = None
    order: OrderCheck | None = None
    request: Request | None = None

    def __post_init__(self) -> None:
        z = {section.z for section in self.sections}
        if not all(a.z < b.z for a, b in pairwise(self.sections)):
            raise ValueError("the sections are not in the order of z")
        for section in self.sections:
            if section.fit and not (section.fit.other_z > section.z and section.fit.other_z in z):
                raise ValueError(f"the fit of section {name_of(section.z)} is with no later one")

    def index(self, z: float) -> int:
        """Find the place of a section."""
        there = [section.z for section in self.sections]
        if z not in there:
            raise MontageError(f"The volume has no section {name_of(z)}, only {listed(there)}.")
        return there.index(z)

    def movable(self, z: float) -> int:
        """Do so for a section that is to be repaired, which a frozen one cannot be."""
        if self.sections[k := self.index(z)].frozen:
            raise MontageError(f"Section {name_of(z)} is frozen. Align again without freezing it.")
        return k

    def weight(self, pair: Pair) -> float:
        """Give the factor on the weights of a pair's matches."""
        return self.weights[min(pair.b - pair.a, len(self.weights)) - 1]

    def pairs_by_section(self) -> list[list[Pair]]:
        """List for each section the pairs that hold it."""
        found: list[list[Pair]] = [[] for _ in self.sections]
        for pair in self.pairs:
            for k in (pair.a, pair.b) if pair.holds else ():
                found[k].append(pair)
        return found


def repair_name(z: float) -> str:
    """Name the file, within the folder, that holds the repair of a section."""
    return f"repairs/{name_of(z)}.montage"


def write_volume(folder: Path, volume: Volume) -> None:
    """Write the manifest."""
    write_record_file(folder / MANIFEST, _VOLUME, volume)


def read_volume(folder: Path) -> Volume:
    """Read a manifest of this or an earlier version."""
    path, advice = folder / MANIFEST, "Run align again."
    volume = read_record_file(path, _VOLUME, Volume, advice=advice, any_keys=True)
    if not _is_whole(volume):
        raise DamagedRecord(f"{path}: the file is damaged (a section is missing). {advice}")
    return volume


def _is_whole(volume: Volume) -> bool:
    """Say whether there are sections, all are measured, and the pairs name no others."""
    named = {0}.union(*volume.joined, *((pair.a, pair.b) for pair in volume.pairs))
    measured = all(section.figures for section in volume.sections)
    return measured and named.issubset(range(len(volume.sections)))
