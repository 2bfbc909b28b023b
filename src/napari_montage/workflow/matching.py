"""Find the matches of a whole project, or of some seams again."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask, sum_by
from napari_montage.core.errors import MontageError, NothingMatched, Progress, count, silent
from napari_montage.core.geometry.overlaps import find_overlaps
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.layout import graph
from napari_montage.core.layout.placement import has_position
from napari_montage.core.linalg.backends import choose_backend
from napari_montage.core.quality.stage_check import implied_axes
from napari_montage.core.records.ledger import entered
from napari_montage.core.records.matches import Matches, Status
from napari_montage.core.records.project import Controls, Project, Provenance
from napari_montage.core.records.settings import Matching, Settings
from napari_montage.core.solver.tile_solver import Solver
from napari_montage.workflow.inputs.options import with_axes
from napari_montage.workflow.session.edits import released_by_matching

if TYPE_CHECKING:
    from napari_montage.matching.within.pair import Found
    from napari_montage.matching.within.section import Matcher

_WIDER = 3.0


def find_matches(
    project: Project, *, search: float | None = None, features: bool | None = None
) -> Project:
    """Find point matches in the images, within each section.

    They replace the project's matches, except those across sections, those of tiles without
    an image, and those that were kept or rejected by hand.

    Parameters
    ----------
    search
        How far, in pixels, a neighbour may be from its place. By default it suits the tile size.
    features
        Whether to try SIFT where correlation fails; by default, yes.
    """
    own = project.matching
    search, features = (
        own.search if search is None else search,
        own.features if features is None else features,
    )
    return match_all(replace(project, matching=Matching(search=search, features=features)), silent)


def match_all(project: Project, progress: Progress) -> Project:
    """Match from the stage or hand-placed positions, then the rest from the solved ones."""
    from napari_montage.matching.within.section import (  # Loads OpenCV.
        Matcher,
        default_search,
        merged,
        neighbours,
        without_needless_doubts,
    )

    tiles = project.tiles
    if len(np.unique(tiles.z)) == len(tiles):
        return project
    among = _with_images(project)
    if not has_position(tiles, project.stage).any():
        raise MontageError(
            "All tiles lie on one spot: the positions are missing, or in a wrong unit. "
            "Open the folder of images with a grid instead."
        )
    search, matcher = (
        project.matching.search or default_search(tiles),
        Matcher(tiles, among, progress),
    )
    if project.provenance.reading.axes == "auto":
        axes = matcher.best_axes(
            project.stage, project.provenance.axes, search, project.matching.features
        )
        project = with_axes(project, axes)
    start = project.stage.where(project.controls.placed, project.controls.anchor)
    pairs, share = neighbours(tiles, start, among, search)
    if not len(pairs):
        raise MontageError(
            "Nothing overlaps: no two tiles are near each other. The positions may be in a "
            "wrong unit; they must be in pixels."
        )
    old = project.matches
    stays = _staying(project, among)
    alive = sum_by(old.pair, stays & (old.status != Status.REJECTED), len(old.pairs)) > 0
    alive |= sum_by(old.pair, ~stays, len(old.pairs)) > 0
    wanted = ~_among(pairs, old.pairs[~alive])
    pairs, seams = pairs[wanted], (share.max(1) > 0.45)[wanted]
    found = matcher.match(
        pairs, start, search, seams & project.matching.features, "Finding matches"
    )
    found = without_needless_doubts(len(tiles), pairs[:0], pairs, found, seams)
    matches = merged(old, stays, pairs, found)
    if not any(found) and not (old.status != Status.AUTOMATIC)[stays].any():
        raise NothingMatched(_why_none(project, len(pairs), matcher.faults))

    first = replace(project, matches=matches, settings=Settings(), controls=Controls.free(start))
    rough = Solver(first, choose_backend(), progress=progress).solve(None, True, progress)
    left = find_overlaps(tiles, rough.transforms, among).pairs
    left = left[~_among(left, matches.pairs)]
    moved = [_offsets(tiles.centres, t, left) for t in (rough.transforms, start)]
    left = left[(abs(moved[0] - moved[1]).max(1) > 2) | ~_among(left, pairs)]
    again = matcher.match(
        left, rough.transforms, search / 2, np.zeros(len(left), bool), "Trying the rest again"
    )
    again = without_needless_doubts(len(tiles), matches.pairs, left, again, True)
    matches = merged(matches, np.ones(len(matches), bool), left, again)
    project = replace(project, provenance=_afresh(project.provenance))
    project = _with(project, matches, matcher, np.vstack([pairs, left]), [*found, *again])
    return released_by_matching(project, np.unique(matches.pairs), start)


def _staying(project: Project, among: Mask) -> Mask:
    """Mask the matches that matching anew leaves alone.

    They are those that it cannot find (across sections, or of tiles without an image), and those
    that the user has kept or rejected, unless they went with an image that has been replaced.
    """
    tiles, old = project.tiles, project.matches
    rejected = old.status == Status.REJECTED
    live = old.pairs[sum_by(old.pair, ~rejected, len(old.pairs)) > 0]
    outdated = np.array([image.replaced for image in tiles.images])
    outdated &= graph.degrees(len(tiles), live) == 0
    outdated |= tiles.named(project.provenance.outdated)
    findable = among[old.pairs].all(1) & (np.ptp(tiles.z[old.pairs], axis=1) == 0)
    stale = rejected & (outdated[old.p_tile] | outdated[old.q_tile])
    return ~findable[old.pair] | ((old.status != Status.AUTOMATIC) & ~stale)


def _afresh(known: Provenance) -> Provenance:
    """Forget what was known of matches that have now been replaced."""
    others = tuple(omission for omission in known.omissions if omission.kind != "match")
    return replace(known, outdated=(), ambiguous=(), skipped_matches=0, omissions=others)


def _why_none(project: Project, overlaps: int, faults: dict[int, str]) -> str:
    advice = "Check the positions and the overlap, or search wider."
    if not find_overlaps(project.tiles, project.stage, ~project.controls.excluded).is_seam.any():
        advice = "The tiles abut, or lie apart. To draw them as they lie, use render --no-stitch."
    reason = next(iter(faults.values()), advice)
    return f"None of {count(overlaps, 'overlap')} could be matched. {reason}"


def with_axes_of_images(project: Project, progress: Progress) -> Project:
    """Where given matches imply other stage axes, let the images say whether the stage's differ.

    Matches that were found under other axes, and saved, then fit their tiles again.
    """
    among = np.array([image.found for image in project.tiles.images]) & ~project.controls.excluded
    if project.provenance.reading.axes != "auto" or not among.any():
        return project
    if implied_axes(project) == "keep":
        return project
    from napari_montage.matching.within.section import Matcher, default_search  # Loads OpenCV.

    search = project.matching.search or default_search(project.tiles)
    matcher = Matcher(project.tiles, among, progress)
    return with_axes(
        project, matcher.best_axes(project.stage, project.provenance.axes, search, False)
    )


def match_again(
    project: Project, rows: Indices, seam: bool, shown: Transforms, wider: bool, progress: Progress
) -> Project:
    """Match one seam, or all seams of some tiles, from where they are shown.

    A seam that is found gets new matches, and keeps those kept by hand. Its tiles are released
    if they were placed by hand. A seam that is not found stays as it was.
    """
    from napari_montage.matching.within.section import Matcher, default_search, merged, neighbours

    tiles, among, old = project.tiles, _with_images(project), project.matches
    search = (project.matching.search or default_search(tiles)) * (_WIDER if wider else 1)
    pairs, share = neighbours(tiles, shown, among, search)
    chosen = np.isin(pairs, rows).all(1) if seam else np.isin(pairs, rows).any(1)
    if not chosen.any():
        raise MontageError("These tiles have no neighbour with an image within the search radius.")
    pairs, by_features = pairs[chosen], (share.max(1) > 0.45)[chosen] & project.matching.features
    matcher = Matcher(tiles, graph.degrees(len(tiles), pairs) > 0, progress)
    found = matcher.match(pairs, shown, search, by_features, "Matching again")
    renewed = pairs[[each is not None for each in found]]
    if not len(renewed):
        advice = "Drag the tile nearer its place, search wider, or add matches by hand."
        raise MontageError(f"No match was found. {next(iter(matcher.faults.values()), advice)}")
    keep = ~_among(old.pairs, renewed)[old.pair] | (old.status == Status.KEPT)
    project = _with(project, merged(old, keep, pairs, found), matcher, pairs, found)
    return released_by_matching(project, np.unique(renewed), shown)


def _with_images(project: Project) -> Mask:
    images = project.tiles.images
    among = np.array([image.found for image in images]) & ~project.controls.excluded
    if not among.any():
        first = f" The first is {images[0].path}." if images[0].path else ""
        raise MontageError(f"Matches are found in the images, but no image was found.{first}")
    return among


def _among(pairs: Indices, others: Indices) -> Mask:
    return np.isin(pairs[:, 0] << 32 | pairs[:, 1], others[:, 0] << 32 | others[:, 1])


def _offsets(centres: Floats, transforms: Transforms, pairs: Indices) -> Floats:
    return np.diff(transforms.apply_each(centres)[pairs], axis=1)[:, 0]


def _with(
    project: Project, matches: Matches, matcher: Matcher, pairs: Indices, found: list[Found | None]
) -> Project:
    """Take new matches, with what the matcher could not read and the pairs that it doubts."""
    old, ids = project.provenance, project.tiles.ids
    doubted = dict.fromkeys(old.ambiguous, True) | {
        (ids[a], ids[b]): each.ambiguous for (a, b), each in zip(pairs, found, strict=True) if each
    }
    provenance = replace(
        old,
        notes=tuple(dict.fromkeys((*old.notes, *matcher.faults.values()))),
        omissions=entered(
            old.omissions, *(o for o in matcher.omissions.values() if o.kind != "tile")
        ),
        ambiguous=tuple(pair for pair, is_doubted in doubted.items() if is_doubted),
    )
    return replace(project, matches=matches, provenance=provenance, solution=None)
