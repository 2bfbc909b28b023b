"""What is wrong with a solved section, in plain words, worst first."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from napari_montage.core.arrays import Indices, best_by, mean_by, sum_by
from napari_montage.core.errors import count
from napari_montage.core.geometry.frames import frame_doubts
from napari_montage.core.geometry.overlaps import find_overlaps
from napari_montage.core.layout import graph
from napari_montage.core.layout.placement import has_position
from napari_montage.core.outliers.stray_matches import typical
from napari_montage.core.records.ledger import unasked
from napari_montage.core.records.matches import Status
from napari_montage.core.records.project import Project
from napari_montage.core.records.solution import Solution

from .bowing import bowed_sections
from .firmness import loose_tiles
from .measures import Quality
from .problem_kinds import ADVICE, Problem, Severity
from .stage_check import contradictions

__all__ = ["Problem", "Severity", "doubts", "find_problems", "shape_warnings"]
_OF_A_WHOLE_SECTION = ("misread matches", "bowed section")


def find_problems(project: Project, solution: Solution) -> list[Problem]:
    """List the problems, worst first."""
    survey = _Survey(project, solution)
    finders = (survey.seams, survey.unused_pairs, survey.gaps, survey.links, survey.groups)
    found = [problem for finder in (*finders, survey.shapes, survey.images) for problem in finder()]
    found += survey.repeats()
    for check in (contradictions, loose_tiles, bowed_sections):
        found += check(project, solution)
    rank = {kind: place for place, kind in enumerate(ADVICE)}
    return sorted(found, key=lambda p: (-p.severity, rank[p.kind], -p.size, p.tiles))


def shape_warnings(project: Project, quality: Quality) -> list[str]:
    """Warn when a tile folds, or the section shrinks. In a volume it may, to fit the others."""
    shape, warnings = quality.deformation, []
    if shape.has_shrunk and not (project.provenance.in_volume and project.settings.keep_scale):
        warnings.append(
            f"The section has shrunk to {shape.mean_area:.1%} of its area. Raise λ or keep scale."
        )
    if folded := int((shape.folded & shape.counted).sum()):
        warnings.append(f"{count(folded, 'tile')} folded over. Raise λ or reject wrong pairs.")
    return warnings


def doubts(project: Project, solution: Solution, problems: list[Problem]) -> list[str]:
    """Give the reasons, if any, not to trust a result."""
    faults = [problem for problem in problems if problem.severity == Severity.FAULT]
    reasons = list({p.kind: p.text for p in faults[::-1] if p.kind in _OF_A_WHOLE_SECTION}.values())
    reasons += shape_warnings(project, solution.quality)
    residual = solution.quality.mean_residual_px
    if residual > max(3.0, 0.004 * float(np.median(project.tiles.halves))):
        reasons.append(f"The seams are open by {residual:.1f} px on average.")
    kinds = [p.kind for p in faults if p.kind not in ("folded tile", *_OF_A_WHOLE_SECTION)]
    if "unconnected tile" in kinds and not solution.used.any():
        reasons.append("No match is in use, so nothing shows where the tiles belong.")
    reasons += [f"{count(kinds.count(kind), kind)}." for kind in dict.fromkeys(kinds)]
    return frame_doubts(project) + reasons + unasked(project.omissions)


class _Survey:
    """The numbers that the finders share."""

    def __init__(self, project: Project, solution: Solution) -> None:
        self.project, self.solution = project, solution
        self.tiles, self.matches = project.tiles, project.matches
        self.pairs = project.matches.pairs
        pair, length = self.matches.pair, len(self.pairs)
        gap = abs(self.matches.gaps(solution.transforms)) / solution.quality.deformation.scale
        self.in_use = sum_by(pair, solution.used, length) > 0
        self.residual = mean_by(pair, gap, length, solution.used)
        self.off = mean_by(pair, gap, length)
        self.present = ~project.controls.excluded
        self.settled = project.controls.frozen | project.controls.placed
        self.degree = graph.degrees(len(self.tiles), self.pairs[self.in_use])

    def _seam(self, kind: str, severity: Severity, pair: int, text: str, size: float) -> Problem:
        return Problem(kind, severity, tuple(self.pairs[pair].tolist()), text, size, "px", True)

    def seams(self) -> Iterator[Problem]:
        if not self.in_use.any():
            return
        across = (np.ptp(self.tiles.z[self.pairs], axis=1) > 0).astype(np.intp)
        usual = typical(self.residual, across, self.in_use)
        for k in np.flatnonzero(self.residual > np.maximum(4 * usual, 2.0)).tolist():
            size = float(self.residual[k])
            severity = Severity.FAULT if size > max(8 * usual[k], 4.0) else Severity.WARNING
            text = f"The matches are {size:.1f} px apart; {usual[k]:.1f} px is usual here."
            yield self._seam("high residual", severity, k, text, size)

    def unused_pairs(self) -> Iterator[Problem]:
        matches, controls = self.matches, self.project.controls
        filtered, by_hand, weight = (
            sum_by(matches.pair, values, len(self.pairs))
            for values in (
                self.solution.verdict.outlier,
                matches.status == Status.REJECTED,
                matches.weight,
            )
        )
        away = (controls.excluded | controls.placed)[self.pairs].any(1)
        for k in np.flatnonzero(~self.in_use & ~away).tolist():
            size = float(self.off[k])
            if filtered[k]:
                text = f"The filter rejected this pair: its matches are {size:.0f} px off."
                yield self._seam("rejected pair", Severity.WARNING, k, text, size)
            elif by_hand[k]:
                yield self._seam("rejected pair", Severity.NOTE, k, "You rejected this pair.", size)
            else:
                cause = "it has too few matches" if weight[k] else "all its weights are 0"
                text = f"This pair is ignored, because {cause}."
                yield self._seam("ignored pair", Severity.WARNING, k, text, size)

    def gaps(self) -> Iterator[Problem]:
        located = (self.degree > 0) | has_position(self.tiles, self.project.stage)
        overlaps = find_overlaps(self.tiles, self.solution.transforms, self.present & located)
        seams = overlaps.pairs[overlaps.is_seam]
        width = (overlaps.high - overlaps.low).min(1)[overlaps.is_seam]
        if len(seams):  # With wide overlaps, the next tile but one may reach in by a sliver.
            seams = seams[width > np.median(width) / 4]
        keys = np.array([len(self.tiles), 1])
        for a, b in seams[~np.isin(seams @ keys, self.pairs @ keys)].tolist():
            text = "These tiles overlap but have no matches, so no residual shows if they are off."
            yield Problem("unmatched overlap", Severity.WARNING, (a, b), text, is_seam=True)

    def links(self) -> Iterator[Problem]:
        disputed = self.pairs[self.solution.verdict.undecided]
        for tile in _in_dispute(disputed, self.degree):
            text = "Its pairs contradict each other, and no loop shows which is right. "
            text += "The one nearer the expected position was kept."
            yield Problem("undecided tile", Severity.FAULT, (tile,), text)
        used = np.flatnonzero(self.in_use)
        for k in used[graph.bridges(len(self.tiles), self.pairs[used])]:
            a, b = self.pairs[k].tolist()
            lone = [tile for tile in (a, b) if self.degree[tile] == 1]
            if lone:
                ends = (lone[-1], a + b - lone[-1])
                text = "Only one pair holds this tile, so a wrong match would go unnoticed."
                yield Problem("held by one pair", Severity.WARNING, ends, text, is_seam=True)
            else:
                text = "This pair lies on no loop, so it cannot be checked against others."
                yield Problem("unchecked pair", Severity.NOTE, (a, b), text, is_seam=True)

    def repeats(self) -> Iterator[Problem]:
        """Name the seams of a repeating texture, unless other seams fix both their tiles."""
        if not self.project.provenance.ambiguous:
            return
        ids, named = self.tiles.ids, set(map(frozenset, self.project.provenance.ambiguous))
        unsure = np.array([frozenset((ids[a], ids[b])) in named for a, b in self.pairs], bool)
        unsure &= self.in_use & ~self.matches.has_kept
        sure = graph.components(len(self.tiles), self.pairs[self.in_use & ~unsure])
        for a, b in self.pairs[unsure].tolist():
            if sure[a] != sure[b] and not (self.settled[a] and self.settled[b]):
                text = "The texture repeats, so several offsets fit. The one nearest the stage's "
                text += "was taken, and may be whole periods off."
                yield Problem("ambiguous seam", Severity.FAULT, (a, b), text, is_seam=True)

    def groups(self) -> Iterator[Problem]:
        group = self.solution.group
        _, section = np.unique(self.tiles.z, return_inverse=True)
        alone = np.bincount(section, self.present)[section] == 1
        has_evidence = self.in_use.any() or len(self.tiles) == 1
        for tile in np.flatnonzero((group < 0) & self.present).tolist():
            if (self.settled[tile] or alone[tile]) and has_evidence:
                severity, text = Severity.NOTE, "No match is in use; the tile stays where it is."
            else:
                severity, text = Severity.FAULT, "No match holds this tile; its place is a guess."
            yield Problem("unconnected tile", severity, (tile,), text)
        main = group[best_by(section, np.where(group < 0, -np.inf, -group))][section]
        for label in np.unique(group[(group >= 0) & (group != main)]):
            members = np.flatnonzero(group == label)
            severity = Severity.NOTE if self.settled[members].any() else Severity.FAULT
            text = f"No match joins these {len(members)} tiles to the rest of the section."
            yield Problem("island", severity, tuple(members.tolist()), text, len(members), "tiles")

    def shapes(self) -> Iterator[Problem]:
        shape = self.solution.quality.deformation
        strain = np.maximum(
            abs(shape.area / np.median(shape.areas).clip(1e-9) - 1), shape.shear - 1
        )
        limit = max(6 * float(np.median(strain[self.present])), 0.02)
        for tile in np.flatnonzero((shape.folded | (strain > min(limit, 0.2))) & self.present):
            size = 100 * float(min(strain[tile], 1e3))
            if shape.folded[tile]:
                text = "Part of this tile is turned over."
                yield Problem("folded tile", Severity.FAULT, (int(tile),), text, size, "%")
            else:
                text = f"Its area ratio is {shape.area[tile]:.3f}, and its shear "
                text += f"{shape.shear[tile] - 1:.1%}."
                severity = Severity.FAULT if strain[tile] > 0.1 else Severity.WARNING
                yield Problem("deformed tile", severity, (int(tile),), text, size, "%")

    def images(self) -> Iterator[Problem]:
        images = self.tiles.images
        lost = [k for k, image in enumerate(images) if image.path and not image.found]
        lost = [k for k in lost if self.present[k]]
        if len(lost) > 1 and not any(image.found for image in images):
            text = f"None of the {len(lost):,} images was found. The solve does not need them."
            yield Problem("missing image", Severity.NOTE, tuple(lost), text, len(lost), "tiles")
            return
        for tile in lost:
            text = f"The image {images[tile].path} was not found."
            yield Problem("missing image", Severity.WARNING, (tile,), text)


def _in_dispute(pairs: Indices, degree: Indices) -> list[int]:
    """Name the tiles at stake: those that several disputed pairs share, else the weaker ends."""
    involved = graph.degrees(len(degree), pairs)
    shared = involved > 1
    apart = pairs[~shared[pairs].any(1)]
    shared[apart[np.arange(len(apart)), degree[apart].argmin(1)]] = True
    return np.flatnonzero(shared).tolist()
