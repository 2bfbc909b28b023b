"""The whole state of a montage, as one immutable value."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from napari_montage.core.arrays import Floats, Mask, lock
from napari_montage.core.geometry.polynomials import Transforms

from .brightness import Brightness, asked_of, image_id
from .cameras import Correction
from .ledger import Omission
from .matches import Matches, Status
from .repair import CheckedProblem, Repair
from .seams import SeamSites, TileLooks
from .settings import Matching, Reading, Rendering, Settings
from .solution import Solution
from .tiles import Tiles


@dataclass(frozen=True, eq=False, kw_only=True)
class Controls:
    """What the user has decided about each tile. All arrays are ``(N,)``.

    Attributes
    ----------
    anchor
        Where held tiles stay. Free groups take their mean rotation and centroid from it.
    frozen
        Held, and its matches pull the neighbours to it.
    placed
        Held where the user put it, and its matches are suspended.
    outside
        Held like a frozen tile, because only a selection is being solved.
    excluded
        Not solved, drawn or saved.
    stiffness
        A factor on λ.
    """

    anchor: Transforms
    frozen: Mask
    placed: Mask
    outside: Mask
    excluded: Mask
    stiffness: Floats

    def __post_init__(self) -> None:
        columns = (self.frozen, self.placed, self.outside, self.excluded, self.stiffness)
        if any(column.shape != (len(self.anchor),) for column in columns):
            raise ValueError("tile controls of unequal length")
        lock(self)

    @classmethod
    def free(cls, stage: Transforms) -> Controls:
        """Start with no decision."""
        none = np.zeros(len(stage), bool)
        return cls(
            anchor=stage,
            frozen=none,
            placed=none,
            outside=none,
            excluded=none,
            stiffness=np.ones(len(stage)),
        )

    @property
    def held(self) -> Mask:
        """The tiles that a solve must not move."""
        return self.frozen | self.placed | self.outside


@dataclass(frozen=True, eq=False, kw_only=True)
class Provenance:
    """Where the inputs came from.

    Attributes
    ----------
    files
        The tile file, then the others that were read. Saving never overwrites them unasked.
    reading
        The options that they were read with.
    axes
        How the stage positions have been rearranged, whether by choice or by trial.
    pixel_size_nm
        The pixel size that the tile file states.
    skipped_matches
        How many matches name a tile that is not loaded.
    moved
        The affine that has carried the stage positions into a volume: 1, x and y, for x and y.
    notes
        What the user should know about how the files were read.
    omissions
        The ledger of what reading and matching left out.
    other_inputs
        Files that came in and that no tile names now, such as the images of sections that were
        not chosen. Saving spares them too.
    vouched
        The ids of the tiles that the user has placed by hand and then matched. They may lie
        far from their stage position.
    outdated
        The ids of the tiles whose image has been replaced since all matches were last found.
    ambiguous
        The ids of the pairs of tiles whose texture repeats, so that the matcher could not tell
        which of several offsets is the right one.
    layout
        Where the stage positions come from: ``"given"`` by the input; ``"unknown"``, so that the
        tiles only lie side by side; or ``"found"`` in the images.
    correction
        What has been done about the distortion of the tiles.
    """

    files: tuple[str, ...] = ()
    reading: Reading = Reading()
    axes: str = "keep"
    pixel_size_nm: float | None = None
    skipped_matches: int = 0
    notes: tuple[str, ...] = ()
    moved: tuple[float, ...] = (0.0, 0.0, 1.0, 0.0, 0.0, 1.0)
    omissions: tuple[Omission, ...] = ()
    other_inputs: tuple[str, ...] = ()
    vouched: tuple[str, ...] = ()
    outdated: tuple[str, ...] = ()
    ambiguous: tuple[tuple[str, str], ...] = ()
    layout: str = "given"
    correction: Correction = Correction()

    @property
    def in_volume(self) -> bool:
        """Whether this is a section out of an aligned volume."""
        return self.moved != Provenance.moved


@dataclass(frozen=True, eq=False)
class Project:
    """Tiles, matches, the user's decisions and, once solved, the solution.

    A project never changes: `load` makes one, and each step gives a new one.

    Attributes
    ----------
    tiles
        The ids, sections, sizes, images and fixed warps of the N tiles.
    stage
        The transforms that the tiles came with, from the tile frame to world pixels.
    matches
        The point matches, each end in the frame of its tile.
    controls
        Which tiles are frozen, placed by hand, excluded or stiffened.
    settings, matching, rendering
        How to solve, to find matches, and to export the mosaic.
    provenance
        Which files were read and how, and what was left out.
    solution
        The result of the last solve, or None.
    seams, looks
        What the pixels have shown of the overlaps and of the tiles; None if none were read.
    brightness
        The shading, gains and offsets that have been estimated, for each section and channel.
    winners
        The ids of the tiles that are drawn over their neighbours, the topmost first.
    behind
        The ids of the tiles that are drawn under their neighbours, the lowest first.
    checked
        The problems that the user has marked as checked.
    repair
        After an edit by hand in the dock: what keeps the solve to the tiles around it. Any other
        change that bears on the solve drops it.
    pinned_lam
        The automatic λ that such an edit has written into the settings, or None.

    Examples
    --------
    >>> import napari_montage as nm
    >>> project = nm.load("sample_data/section/tiles.json", "sample_data/section/matches.json")
    >>> len(project.tiles), project.solution
    (20, None)
    >>> nm.solve(project).solution.transforms.coefficients.shape
    (20, 3, 2)
    """

    tiles: Tiles
    stage: Transforms
    matches: Matches
    controls: Controls
    settings: Settings = field(default_factory=Settings)
    provenance: Provenance = field(default_factory=Provenance)
    matching: Matching = Matching()
    rendering: Rendering = Rendering()
    solution: Solution | None = None
    seams: SeamSites | None = None
    looks: TileLooks | None = None
    brightness: tuple[Brightness, ...] = ()
    winners: tuple[str, ...] = ()
    behind: tuple[str, ...] = ()
    checked: tuple[CheckedProblem, ...] = ()
    repair: Repair | None = None
    pinned_lam: float | None = None

    def __post_init__(self) -> None:
        if not len(self.tiles) == len(self.stage) == len(self.controls.anchor):
            raise ValueError("tiles and transforms of unequal number")
        if self.repair is not None and self.repair.basis != self.basis:
            object.__setattr__(self, "repair", None)
        if self.pinned_lam != self.settings.lam:
            object.__setattr__(self, "pinned_lam", None)

    @property
    def basis(self) -> tuple[object, ...]:
        """All that a solve depends on. The records in it are equal only to themselves."""
        options = [value for name, value in vars(self.settings).items() if name != "tolerance"]
        return self.stage, self.matches, self.controls, *options

    def same_data_as(self, other: Project) -> bool:
        """Say whether two snapshots differ by their settings and their solution at most."""
        parts = ("tiles", "stage", "matches", "controls")
        return all(getattr(self, part) is getattr(other, part) for part in parts)

    def same_as(self, other: Project) -> bool:
        """Say whether they differ by their solution, or options that do not bear on it."""
        is_asked_alike = self.settings == other.settings and self.repair is other.repair
        return self.same_data_as(other) and is_asked_alike

    @property
    def is_correction_due(self) -> bool:
        """Whether the settings ask for another correction than the tiles have."""
        return self.settings.correcting != self.provenance.correction.asked

    def unseen(self, ids: Collection[str]) -> Project:
        """Forget what the pixels of some tiles have shown, since their image or mask is new."""
        seams, looks = self.seams, self.looks
        return replace(self, seams=seams and seams.without(ids), looks=looks and looks.without(ids))

    @property
    def asked_brightness(self) -> tuple[Brightness, ...]:
        """The estimates that answer the options in `rendering`. None do if those are off."""
        asked = asked_of(self.tiles, self.rendering)
        return tuple(each for each in self.brightness if each.asked == asked)

    def without_brightness_of(self, row: int) -> Project:
        """Forget the estimates that rest on a tile's image, since that is new."""
        name = image_id(self.tiles, row)
        return replace(self, brightness=tuple(b for b in self.brightness if name not in b.place_of))

    @property
    def omissions(self) -> list[Omission]:
        """The ledger. What concerns only tiles that the user has excluded counts as asked for."""
        tiles, rows = self.tiles, np.flatnonzero(self.controls.excluded)
        gone: set[str] = set()
        for row in rows:
            gone |= {tiles.ids[row], tiles.images[row].path, tiles.images[row].mask}
        return [
            replace(each, asked=True) if each.names and gone.issuperset(each.names) else each
            for each in self.provenance.omissions
        ]

    def eligible(self) -> Mask:
        """Mask the ``(M,)`` matches that a solve may use, before the filter has spoken."""
        matches = self.matches
        away = self.controls.placed | self.controls.excluded
        mask = (matches.status != Status.REJECTED) & (matches.weight > 0)
        mask &= ~(away[matches.p_tile] | away[matches.q_tile])
        enough = np.bincount(matches.pair, mask, len(matches.pairs)) >= self.settings.min_matches
        return mask & (enough[matches.pair] | (matches.status == Status.KEPT))
