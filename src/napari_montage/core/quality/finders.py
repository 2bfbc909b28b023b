"""The finders: each looks at a solved project, and yields the problems of one or two kinds.

*Usual* is the median. A lower threshold lists a problem, and a higher one makes it a fault.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np

from napari_montage.core.arrays import (
    Floats,
    Indices,
    Mask,
    best_by,
    mean_by,
    median_by,
    pairs_among,
    renumbered,
    sum_by,
)
from napari_montage.core.geometry.overlaps import Overlaps, find_overlaps
from napari_montage.core.layout import graph
from napari_montage.core.layout.placement import has_position
from napari_montage.core.masks.parts import once_each, tied_across_cuts
from napari_montage.core.outliers.false_pairs import FALSE_FACTOR
from napari_montage.core.outliers.rough_pose import LEAST_FALSE_PX
from napari_montage.core.records.matches import Status
from napari_montage.core.records.project import Project
from napari_montage.core.records.solution import Solution

from .acquisition.holes import holes
from .acquisition.image_faults import image_faults
from .bowing import bowed_sections
from .firmness import loose_tiles
from .measures import Deformation
from .problem_kinds import Problem, ProblemKind, Severity
from .seam_problems import seam_problems
from .stage_check import contradictions
from .waiting import waiting_pairs

_HIGH_FACTOR, _HIGH_PX = 4, 2.0
"""A residual is high over so many times the usual, and over so many pixels. That is half of what
makes it a fault, which is what makes a pair false for the filter."""
_SLIVER = 1 / 4
"""With wide overlaps, the next tile but one may reach in. Under this share of the usual width,
an overlap is not expected to have matches."""
_DEFORMED_FACTOR, _DEFORMED_RANGE = 6, (0.02, 0.2)
"""A strain is listed over so many times the usual, a limit that is kept within this range: so
that a stiff solve lists no trifle, and a section that is deformed all over still lists tiles."""
_FAULTY_STRAIN = 0.1
"""A listed strain over this is a fault."""
_LEAST_AREA, _GREATEST_STRAIN = 1e-9, 1e3
"""These keep the strain of collapsed tiles finite and fit to print."""


class Survey:
    """A solved project, and the numbers that the finders share.

    Attributes
    ----------
    pairs : (P, 2) array
    in_use : (P,) array
        The pairs with a match that took part in the solve.
    residual_px, gap_px : (P,) arrays
        The mean gap of each pair's matches in use, and of all its matches, at the mean scale.
    present, settled : (N,) arrays
        The tiles that are not excluded, and those that the user has frozen or placed.
    degree : (N,) array
        How many pairs in use each tile has.
    """

    def __init__(self, project: Project, solution: Solution) -> None:
        self.project, self.solution = project, solution
        self.tiles, self.matches, self.pairs = project.tiles, project.matches, project.matches.pairs
        pair, length = self.matches.pair, len(self.pairs)
        gap = abs(self.matches.gaps(solution.transforms)) / solution.quality.deformation.scale
        self.in_use = self.matches.pairs_with(solution.used)
        self.residual_px = mean_by(pair, gap, length, solution.used)
        self.gap_px = mean_by(pair, gap, length)
        self.present = ~project.controls.excluded
        self.settled = project.controls.frozen | project.controls.placed
        self.degree = graph.degrees(len(self.tiles), self.pairs[self.in_use])

    @cached_property
    def overlaps(self) -> Overlaps:
        """Those of the solved tiles that are present, and whose place is known at least roughly."""
        located = (self.degree > 0) | has_position(self.tiles, self.project.stage)
        return find_overlaps(self.tiles, self.solution.transforms, self.present & located)

    def at_seam(
        self, pair: int, kind: ProblemKind, severity: Severity, text: str, size_px: float
    ) -> Problem:
        """Make a problem of one pair's seam."""
        tiles = tuple(self.pairs[pair].tolist())
        return Problem(
            kind=kind,
            severity=severity,
            tiles=tiles,
            text=text,
            size=size_px,
            unit="px",
            is_seam=True,
        )


Finder = Callable[[Survey], Iterable[Problem]]
FINDERS: list[Finder] = []
"""Every function that is marked as a `finder`. Their order does not matter."""


def finder(function: Finder) -> Finder:
    """Have a function run on every solution."""
    FINDERS.append(function)
    return function


@finder
def _high_residuals(survey: Survey) -> Iterator[Problem]:
    """Compare each seam with the usual one, apart for seams within and across sections."""
    if not survey.in_use.any():
        return
    across = (np.ptp(survey.tiles.z[survey.pairs], axis=1) > 0).astype(np.intp)
    usual = median_by(across, survey.residual_px, survey.in_use)[across]
    is_high = survey.residual_px > np.maximum(_HIGH_FACTOR * usual, _HIGH_PX)
    for pair in np.flatnonzero(is_high).tolist():
        size = float(survey.residual_px[pair])
        is_fault = size > max(FALSE_FACTOR * usual[pair], LEAST_FALSE_PX)
        severity = Severity.FAULT if is_fault else Severity.WARNING
        text = f"The matches are {size:.1f} px apart; {usual[pair]:.1f} px is usual here."
        yield survey.at_seam(pair, ProblemKind.HIGH_RESIDUAL, severity, text, size)


@finder
def _unused_pairs(survey: Survey) -> Iterator[Problem]:
    """Say why each pair is out of use, unless a tile of it is excluded or placed."""
    matches, controls, pairs = survey.matches, survey.project.controls, len(survey.pairs)
    filtered = matches.pairs_with(survey.solution.verdict.outlier)
    by_hand = matches.pairs_with(matches.status == Status.REJECTED)
    waiting = waiting_pairs(survey.project, survey.solution)
    weight = sum_by(matches.pair, matches.weight, pairs)
    away = (controls.excluded | controls.placed)[survey.pairs].any(1)
    for pair in np.flatnonzero(~survey.in_use & ~away).tolist():
        size = float(survey.gap_px[pair])
        if waiting[pair]:
            text = f"This pair joins groups that lie {size:.0f} px off; a repair moves no group."
            yield survey.at_seam(pair, ProblemKind.WAITING_PAIR, Severity.FAULT, text, size)
        elif filtered[pair]:
            text = f"The filter rejected this pair: its matches are {size:.0f} px off."
            yield survey.at_seam(pair, ProblemKind.REJECTED_PAIR, Severity.WARNING, text, size)
        elif by_hand[pair]:
            text = "You rejected this pair."
            yield survey.at_seam(pair, ProblemKind.REJECTED_PAIR, Severity.NOTE, text, size)
        else:
            cause = "it has too few matches" if weight[pair] else "all its weights are 0"
            text = f"This pair is ignored, because {cause}."
            yield survey.at_seam(pair, ProblemKind.IGNORED_PAIR, Severity.WARNING, text, size)


@finder
def _unmatched_overlaps(survey: Survey) -> Iterator[Problem]:
    """Name the tiles that overlap along a side, and have no matches at all."""
    overlaps = survey.overlaps
    seams = overlaps.pairs[overlaps.is_seam]
    if not len(seams):
        return
    width = (overlaps.high - overlaps.low).min(1)[overlaps.is_seam]
    seams = seams[width > _SLIVER * np.median(width)]
    text = "These tiles overlap but have no matches, so no residual shows if they are off."
    for a, b in seams[~pairs_among(seams, survey.pairs)].tolist():
        yield Problem(
            kind=ProblemKind.UNMATCHED_OVERLAP,
            severity=Severity.WARNING,
            tiles=(a, b),
            text=text,
            is_seam=True,
        )


@finder
def _undecided_tiles(survey: Survey) -> Iterator[Problem]:
    """Name the tiles whose dispute the filter could settle only by the expected position."""
    text = (
        "Its pairs contradict each other, and no loop shows which is right. "
        "The one nearer the expected position was kept."
    )
    for tile in _at_stake(survey.pairs[survey.solution.verdict.undecided], survey.degree):
        yield Problem(
            kind=ProblemKind.UNDECIDED_TILE, severity=Severity.FAULT, tiles=(tile,), text=text
        )


def _at_stake(disputed: Indices, degree: Indices) -> list[int]:
    """Name the tiles that several disputed pairs share, and the weaker end of each other pair."""
    at_stake = graph.degrees(len(degree), disputed) > 1
    others = disputed[~at_stake[disputed].any(1)]
    weaker_end = degree[others].argmin(1)
    at_stake[others[np.arange(len(others)), weaker_end]] = True
    return np.flatnonzero(at_stake).tolist()


@finder
def _pairs_on_no_loop(survey: Survey) -> Iterator[Problem]:
    """Name the pairs that nothing checks. A tile that hangs on one alone is named first."""
    in_use = survey.pairs[survey.in_use]
    for a, b in in_use[graph.bridges(len(survey.tiles), in_use)].tolist():
        if survey.degree[a] == 1 or survey.degree[b] == 1:
            ends = (b, a) if survey.degree[b] == 1 else (a, b)
            text = "Only one pair holds this tile, so a wrong match would go unnoticed."
            yield Problem(
                kind=ProblemKind.HELD_BY_ONE_PAIR,
                severity=Severity.WARNING,
                tiles=ends,
                text=text,
                is_seam=True,
            )
        else:
            text = "This pair lies on no loop, so it cannot be checked against others."
            yield Problem(
                kind=ProblemKind.UNCHECKED_PAIR,
                severity=Severity.NOTE,
                tiles=(a, b),
                text=text,
                is_seam=True,
            )


@finder
def _ambiguous_seams(survey: Survey) -> Iterator[Problem]:
    """Name the seams of a repeating texture, unless other seams fix both their tiles."""
    ambiguous = {frozenset(names) for names in survey.project.provenance.ambiguous}
    if not ambiguous:
        return
    ids = survey.tiles.ids
    unsure = np.array([frozenset((ids[a], ids[b])) in ambiguous for a, b in survey.pairs], bool)
    unsure &= survey.in_use & ~survey.matches.has_kept
    sure_group = graph.components(len(ids), survey.pairs[survey.in_use & ~unsure])
    text = (
        "The texture repeats, so several offsets fit. The one nearest the stage's "
        "was taken, and may be whole periods off."
    )
    for a, b in survey.pairs[unsure].tolist():
        if sure_group[a] != sure_group[b] and not (survey.settled[a] and survey.settled[b]):
            yield Problem(
                kind=ProblemKind.AMBIGUOUS_SEAM,
                severity=Severity.FAULT,
                tiles=(a, b),
                text=text,
                is_seam=True,
            )


@finder
def _unconnected_tiles(survey: Survey) -> Iterator[Problem]:
    """Name the tiles without a match in use. That is no fault where none is needed."""
    section = renumbered(survey.tiles.z)
    alone = np.bincount(section, survey.present & once_each(survey.tiles))[section] <= 1
    has_evidence = survey.in_use.any() or once_each(survey.tiles).sum() == 1
    for tile in np.flatnonzero((survey.solution.group < 0) & survey.present).tolist():
        if (survey.settled[tile] or alone[tile]) and has_evidence:
            severity, text = Severity.NOTE, "No match is in use; the tile stays where it is."
        else:
            severity, text = Severity.FAULT, "No match holds this tile; its place is a guess."
        yield Problem(
            kind=ProblemKind.UNCONNECTED_TILE, severity=severity, tiles=(tile,), text=text
        )


@finder
def _islands(survey: Survey) -> Iterator[Problem]:
    """Name the groups that are not the largest in some section of theirs."""
    group, section = survey.solution.group, renumbered(survey.tiles.z)
    largeness = np.where(group < 0, -np.inf, -group)  # Groups are numbered from the largest.
    mainland = group[best_by(section, largeness)][section]
    tied = tied_across_cuts(survey.tiles, survey.pairs[survey.in_use])
    for label in np.unique(group[(group >= 0) & (group != mainland)]):
        members = np.flatnonzero(group == label)
        severity = Severity.NOTE if survey.settled[members].any() else Severity.FAULT
        text = f"No match joins these {len(members)} tiles to the rest of the section."
        if (
            severity is Severity.FAULT
            and tied[members[0]] == tied[group == mainland[members[0]]][0]
        ):
            severity = Severity.WARNING
            text = f"These {len(members)} tiles lie beyond a cut, which no match crosses."
        tiles = tuple(members.tolist())
        yield Problem(
            kind=ProblemKind.ISLAND,
            severity=severity,
            tiles=tiles,
            text=text,
            size=len(tiles),
            unit="tiles",
        )


def stands_out(shape: Deformation) -> tuple[Floats, Mask]:
    """Give each tile's strain, and mask those that are folded or strained beyond the usual."""
    usual_area = np.median(shape.areas).clip(_LEAST_AREA)
    strain = np.maximum(abs(shape.area / usual_area - 1), shape.shear - 1)
    limit = np.clip(_DEFORMED_FACTOR * np.median(strain[shape.counted]), *_DEFORMED_RANGE)
    return strain, (shape.folded | (strain > limit)) & shape.counted


@finder
def _deformed_tiles(survey: Survey) -> Iterator[Problem]:
    """Name the tiles that are folded, or whose area or shear stands out."""
    shape = survey.solution.quality.deformation
    strain, is_listed = stands_out(shape)
    for tile in np.flatnonzero(is_listed).tolist():
        if shape.folded[tile]:
            kind, severity = ProblemKind.FOLDED_TILE, Severity.FAULT
            text = "Part of this tile is turned over."
        else:
            kind = ProblemKind.DEFORMED_TILE
            severity = Severity.FAULT if strain[tile] > _FAULTY_STRAIN else Severity.WARNING
            area, shear = shape.area[tile], shape.shear[tile] - 1
            text = f"Its area ratio is {area:.3f}, and its shear {shear:.1%}."
        percent = 100 * float(min(strain[tile], _GREATEST_STRAIN))
        yield Problem(
            kind=kind, severity=severity, tiles=(tile,), text=text, size=percent, unit="%"
        )


@finder
def _missing_images(survey: Survey) -> Iterator[Problem]:
    """Name each image that was not found, or make one note if none was."""
    images, kind = survey.tiles.images, ProblemKind.MISSING_IMAGE
    lost = [k for k, image in enumerate(images) if image.path and not image.found]
    lost = [k for k in lost if survey.present[k]]
    if len(lost) > 1 and not any(image.found for image in images):
        text = f"None of the {len(lost):,} images was found. The solve does not need them."
        yield Problem(
            kind=kind,
            severity=Severity.NOTE,
            tiles=tuple(lost),
            text=text,
            size=len(lost),
            unit="tiles",
        )
        return
    for tile in lost:
        text = f"The image {images[tile].path} was not found."
        yield Problem(kind=kind, severity=Severity.WARNING, tiles=(tile,), text=text)


@finder
def _from_other_modules(survey: Survey) -> Iterator[Problem]:
    """Run the finders that are long enough for a module of their own."""
    for check in (contradictions, loose_tiles, bowed_sections, seam_problems, holes):
        yield from check(survey.project, survey.solution)
    if survey.project.looks is not None:
        yield from image_faults(survey.project, survey.solution, survey.overlaps, survey.degree)
