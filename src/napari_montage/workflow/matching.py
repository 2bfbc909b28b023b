"""Find the matches of a whole project, or of some seams again.

The matcher loads OpenCV, which a solve with given matches must not wait for. So it is imported
only inside the functions that use it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask, pairs_among
from napari_montage.core.errors import MontageError, NothingMatched, Progress, count, silent
from napari_montage.core.geometry.overlaps import SEAM_LENGTH, find_overlaps
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.layout import graph
from napari_montage.core.layout.placement import has_position
from napari_montage.core.linalg.backends import choose_backend
from napari_montage.core.masks.parts import has_neighbours, shown_matches
from napari_montage.core.quality.stage_check import implied_axes
from napari_montage.core.records.ledger import entered
from napari_montage.core.records.matches import Matches, Status
from napari_montage.core.records.project import Controls, Project, Provenance
from napari_montage.core.records.seams import SeamSites
from napari_montage.core.records.settings import Matching, Settings
from napari_montage.core.solver.tile_solver import Solver
from napari_montage.workflow.inputs.options import with_axes
from napari_montage.workflow.inputs.picture import with_settled_picture
from napari_montage.workflow.measuring import leave_images, readable, search_px, with_seams_measured
from napari_montage.workflow.session.edits import released_by_matching

if TYPE_CHECKING:
    from napari_montage.matching.within.pair import Found
    from napari_montage.matching.within.section import Matcher

_WIDER = 3.0
"""Searching wider multiplies the radius by this."""
_SECOND_SEARCH = 0.5
"""Solved positions are better than the stage's, so this share of the radius is searched."""
_MOVED_PX = 2
"""A pair that failed is tried again only if the solve has moved it by more than this."""


def find_matches(
    project: Project, *, search: float | None = None, features: bool | None = None
) -> Project:
    """Find point matches in the images, within each section.

    They replace the project's matches, except those across sections, those of tiles without
    an image, and those that were kept or rejected by hand. The seams are measured too, at other
    sites, so that `report` can judge any later solution by the pixels.

    Parameters
    ----------
    project
        Its tiles need images, and rough positions in pixels. If it was loaded with
        ``axes="auto"``, the stage axes are tried too.
    search
        How far, in pixels, a neighbour may be from its place. 0 suits it to the tile size. By
        default it is the project's own, which starts as 0.
    features
        Whether to try SIFT where correlation fails. By default it is the project's own, which
        starts as True.

    Returns
    -------
    Project
        A new project with the matches, in the frames of their tiles, and without a solution.
        If no section has two tiles, there is nothing to match, and the matches stay as they are.

    Raises
    ------
    MontageError
        If no image is found, no tiles overlap, or no overlap can be matched.

    Examples
    --------
    >>> import napari_montage as nm
    >>> project = nm.load("sample_data/section/tiles.json")
    >>> len(project.matches)
    0
    >>> matched = nm.find_matches(project, search=40)
    >>> nm.report(nm.solve(matched))["trusted"]
    True
    """
    matching = Matching(
        search=project.matching.search if search is None else search,
        features=project.matching.features if features is None else features,
    )
    return match_all(replace(project, matching=matching), silent)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Attempt:
    """The ``(P, 2)`` pairs that were tried, and for each what was found, or None."""

    pairs: Indices
    found: list[Found | None]


def match_all(project: Project, progress: Progress) -> Project:
    """Match from the stage or hand-placed positions, then the rest from the solved ones."""
    from napari_montage.matching.within.section import Matcher, merged

    project = with_settled_picture(project)
    tiles, old = project.tiles, project.matches
    if not has_neighbours(tiles):
        return project
    among = _with_images(project)
    layout = project.provenance.layout
    if layout == "given" and not has_position(tiles, project.stage).any():
        raise MontageError(
            "All tiles lie on one spot: the positions are missing, or in a wrong unit. "
            "Open the folder of images with a grid instead."
        )
    matcher = Matcher(tiles, among, progress)
    matcher.signals.prepare_all(progress)
    if layout == "unknown":
        from napari_montage.workflow.finding_layout import with_layout

        project = with_layout(project, matcher, progress)
    elif layout == "given" and project.provenance.reading.axes == "auto":
        project = _with_best_axes(project, matcher, features=project.matching.features)
    start = project.stage.where(project.controls.placed, project.controls.anchor)

    stays = _staying(project, among)
    first = _first_attempt(project, matcher, among, start, stays)
    if not any(first.found) and (old.status[stays] == Status.AUTOMATIC).all():
        raise NothingMatched(_why_none(project, len(first.pairs), matcher.faults))
    project = replace(project, matches=merged(old, stays, first.pairs, first.found))

    solved = _solved_from(project, start, progress)
    left = _worth_another_try(project, among, first.pairs, start, solved)
    second = _second_attempt(project, matcher, left, solved)
    matches = merged(project.matches, np.ones(len(project.matches), bool), left, second.found)

    project = replace(project, provenance=_afresh(project.provenance))
    project = _with_matches(project, matches, matcher, [first, second])
    project = released_by_matching(project, np.unique(matches.pairs), start)
    project = replace(project, seams=SeamSites.none(tiles.ids), looks=None)
    if project.is_correction_due:  # That measures the seams when it is done.
        leave_images(project, matcher)
        return project
    return with_seams_measured(project, solved, progress, matcher)


def _with_best_axes(project: Project, matcher: Matcher, *, features: bool) -> Project:
    """Rearrange the stage to the axes under which the images match."""
    axes = matcher.best_axes(
        project.stage, project.provenance.axes, search_px(project), features=features
    )
    return with_axes(project, axes)


def _neighbours(
    project: Project, transforms: Transforms, among: Mask, search: float
) -> tuple[Indices, Mask]:
    """List the pairs that overlap or may, and mask those that share a side, not just a corner."""
    from napari_montage.matching.within.section import neighbours

    pairs, share = neighbours(project.tiles, transforms, among, search)
    return pairs, share.max(1) > SEAM_LENGTH


def _first_attempt(
    project: Project, matcher: Matcher, among: Mask, start: Transforms, stays: Mask
) -> _Attempt:
    """Match all neighbours from where they start, but for pairs that were rejected whole."""
    from napari_montage.matching.within.section import without_needless_doubts

    old, search = project.matches, search_px(project)
    pairs, is_seam = _neighbours(project, start, among, search)
    if not len(pairs):
        raise MontageError(
            "Nothing overlaps: no two tiles are near each other. The positions may be in a "
            "wrong unit; they must be in pixels."
        )
    wanted = ~pairs_among(pairs, old.pairs[old.rejected_whole & ~old.pairs_with(~stays)])
    pairs, is_seam = pairs[wanted], is_seam[wanted]
    by_features = is_seam & project.matching.features
    found = matcher.match(pairs, start, search, by_features, "Finding matches")
    none_known = pairs[:0]
    found = without_needless_doubts(len(project.tiles), none_known, pairs, found, is_seam)
    return _Attempt(pairs=pairs, found=found)


def _solved_from(project: Project, start: Transforms, progress: Progress) -> Transforms:
    """Solve with the default settings, and with no tile held or stiffened."""
    plain = replace(project, settings=Settings(), controls=Controls.free(start))
    solver = Solver(plain, choose_backend(), progress=progress)
    return solver.solve(lam=None, keep_scale=True, progress=progress).transforms


def _worth_another_try(
    project: Project, among: Mask, tried: Indices, start: Transforms, solved: Transforms
) -> Indices:
    """List the solved overlaps without matches, unless they were tried from the same place."""
    tiles = project.tiles
    pairs = find_overlaps(tiles, solved, among).pairs
    pairs = pairs[~pairs_among(pairs, project.matches.pairs)]

    def offsets(transforms: Transforms) -> Floats:
        at = transforms.apply_each(tiles.centres)
        return at[pairs[:, 1]] - at[pairs[:, 0]]

    has_moved = abs(offsets(solved) - offsets(start)).max(1) > _MOVED_PX
    return pairs[has_moved | ~pairs_among(pairs, tried)]


def _second_attempt(
    project: Project, matcher: Matcher, pairs: Indices, solved: Transforms
) -> _Attempt:
    """Match pairs from their solved places, by correlation alone."""
    from napari_montage.matching.within.section import without_needless_doubts

    search, by_features = _SECOND_SEARCH * search_px(project), np.zeros(len(pairs), bool)
    found = matcher.match(pairs, solved, search, by_features, "Trying the rest again")
    known = project.matches.pairs
    found = without_needless_doubts(
        len(project.tiles), known, pairs, found, np.ones(len(pairs), bool)
    )
    return _Attempt(pairs=pairs, found=found)


def _staying(project: Project, among: Mask) -> Mask:
    """Mask the matches that matching anew leaves alone.

    They are those that it cannot find (across sections, or of tiles without an image), and those
    that the user has kept or rejected, unless they went with an image that has been replaced.
    """
    tiles, old = project.tiles, project.matches
    rejected = old.status == Status.REJECTED
    live_pairs = old.pairs[~old.rejected_whole]
    outdated = np.array([image.replaced for image in tiles.images])
    outdated &= graph.degrees(len(tiles), live_pairs) == 0
    outdated |= tiles.named(project.provenance.outdated)
    went_with_image = rejected & (outdated[old.p_tile] | outdated[old.q_tile])
    by_hand = (old.status != Status.AUTOMATIC) & ~went_with_image
    findable = among[old.pairs].all(1) & (np.ptp(tiles.z[old.pairs], axis=1) == 0)
    return ~findable[old.pair] | by_hand


def _afresh(known: Provenance) -> Provenance:
    """Forget what was known of matches that have now been replaced."""
    others = tuple(omission for omission in known.omissions if omission.kind != "match")
    if known.correction.asked != "none":
        known = replace(known, correction=replace(known.correction, asked=""))
    return replace(known, outdated=(), ambiguous=(), skipped_matches=0, omissions=others)


def _why_none(project: Project, overlaps: int, faults: dict[int, str]) -> str:
    advice = "Check the positions and the overlap, or search wider."
    if not find_overlaps(project.tiles, project.stage, ~project.controls.excluded).is_seam.any():
        advice = "The tiles abut, or lie apart. To draw them as they lie, use render --no-stitch."
    return f"None of {count(overlaps, 'overlap')} could be matched. {_first_fault(faults, advice)}"


def _first_fault(faults: dict[int, str], advice: str) -> str:
    """Say why the first unreadable image could not be read, or else give the advice."""
    return next(iter(faults.values()), advice)


def with_axes_of_images(project: Project, progress: Progress) -> Project:
    """Where given matches imply other stage axes, let the images say whether the stage's differ.

    Matches that were found under other axes, and saved, then fit their tiles again.
    """
    among = readable(project)
    if project.provenance.reading.axes != "auto" or not among.any():
        return project
    if implied_axes(project) == "keep":
        return project
    from napari_montage.matching.within.section import Matcher

    return _with_best_axes(project, Matcher(project.tiles, among, progress), features=False)


def match_again(
    project: Project,
    rows: Indices,
    *,
    seam: bool,
    shown: Transforms,
    wider: bool,
    progress: Progress,
) -> Project:
    """Match one seam, or all seams of some tiles, from where they are shown.

    A seam that is found gets new matches, and keeps those kept by hand. Its tiles are released
    if they were placed by hand. A seam that is not found stays as it was.

    Parameters
    ----------
    rows
        The tiles.
    seam
        Whether to match only between them, and not with their other neighbours.
    shown
        Where all tiles lie in the world, as the user sees them.
    wider
        Whether to search three times as far as usual.
    """
    ends = (2,) if seam else (1, 2)
    return renew_pairs(project, rows, ends, shown, wider=wider, progress=progress)[0]


def renew_pairs(
    project: Project,
    rows: Indices,
    ends: tuple[int, ...],
    shown: Transforms,
    *,
    wider: bool,
    progress: Progress,
) -> tuple[Project, Indices]:
    """Do as `match_again` does, and also list the ``(P, 2)`` pairs that were found.

    A pair is tried if the number of its tiles that are among the ``rows`` is one of ``ends``.
    """
    from napari_montage.matching.within.section import Matcher, merged

    tiles, among, old = project.tiles, _with_images(project), project.matches
    search = search_px(project) * (_WIDER if wider else 1)
    pairs, is_seam = _neighbours(project, shown, among, search)
    chosen = np.isin(np.isin(pairs, rows).sum(1), ends)
    if not chosen.any():
        raise MontageError("These tiles have no neighbour with an image within the search radius.")
    pairs, by_features = pairs[chosen], is_seam[chosen] & project.matching.features
    matcher = Matcher(tiles, graph.degrees(len(tiles), pairs) > 0, progress)
    found = matcher.match(pairs, shown, search, by_features, "Matching again")
    renewed = pairs[[each is not None for each in found]]
    if not len(renewed):
        advice = "Drag the tile nearer its place, search wider, or add matches by hand."
        raise MontageError(f"No match was found. {_first_fault(matcher.faults, advice)}")
    keep = ~pairs_among(old.pairs, renewed)[old.pair] | (old.status == Status.KEPT)
    matches = merged(old, keep, pairs, found)
    project = _with_matches(project, matches, matcher, [_Attempt(pairs=pairs, found=found)])
    return released_by_matching(project, np.unique(renewed), shown), renewed


def _with_images(project: Project) -> Mask:
    """Mask the `readable` tiles, but refuse a project that has none."""
    among = readable(project)
    if not among.any():
        path = project.tiles.images[0].path
        first = f" The first is {path}." if path else ""
        raise MontageError(f"Matches are found in the images, but no image was found.{first}")
    return among


def _with_matches(
    project: Project, matches: Matches, matcher: Matcher, attempts: list[_Attempt]
) -> Project:
    """Take new matches, with what the matcher could not read and the pairs that it doubts."""
    old, ids = project.provenance, project.tiles.ids
    is_ambiguous = dict.fromkeys(old.ambiguous, True)
    for attempt in attempts:
        for (a, b), found in zip(attempt.pairs, attempt.found, strict=True):
            if found is not None:
                is_ambiguous[ids[a], ids[b]] = found.ambiguous
    # A tile that could not be read is still in the result, so it gets only a note.
    left_out = [omission for omission in matcher.omissions.values() if omission.kind != "tile"]
    provenance = replace(
        old,
        notes=tuple(dict.fromkeys((*old.notes, *matcher.faults.values()))),
        omissions=entered(old.omissions, *left_out),
        ambiguous=tuple(pair for pair in is_ambiguous if is_ambiguous[pair]),
    )
    matches = shown_matches(project.tiles, matches)  # A patch may straddle a speck of paint.
    return replace(project, matches=matches, provenance=provenance, solution=None)
