"""Keep an edit by hand local: pin λ, and note the solution that the next solve starts from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from napari_montage.core.arrays import Indices, Mask
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.layout.changes import Changes
from napari_montage.core.records.matches import Status
from napari_montage.core.records.project import Project
from napari_montage.core.records.repair import Repair
from napari_montage.core.records.solution import Verdict


def following(before: Project, after: Project) -> Project:
    """Give an edited project the repair that keeps its solve to the tiles around the edit.

    It gets none, and so a full solve, if the settings or the stage have changed, if the whole
    section is to be solved again, or if there was no solution to keep.
    """
    if after.solution is not None:
        return after
    if after.is_correction_due and not before.is_correction_due:
        return unpinned(after)  # That λ suited the matches that the correction will replace.
    is_released = before.controls.outside.any() and not after.controls.outside.any()
    if after.settings != before.settings or after.same_data_as(before) or is_released:
        return after
    standing = _standing(before)
    if standing is None or (changes := Changes.between(before, after)) is None:
        return after
    if after.settings.lam is None and standing.lam is not None and not after.is_correction_due:
        settings = replace(after.settings, lam=standing.lam)
        after = replace(after, settings=settings, pinned_lam=standing.lam)
    return replace(after, repair=_carried(standing, changes, after))


def unpinned(project: Project) -> Project:
    """Leave λ to the data again, if it was an edit that fixed it and not the user."""
    if project.pinned_lam is None:
        return project
    return replace(project, settings=replace(project.settings, lam=None), solution=None)


def in_full(project: Project) -> Project:
    """Let the next solve move every tile that is not held. A pinned λ stays."""
    return project if project.repair is None else replace(project, repair=None, solution=None)


def _standing(project: Project) -> Repair | None:
    """Describe a project's solution as a repair of nothing. Until it is solved, its own serves."""
    solution, matches = project.solution, project.matches
    if solution is None:
        return project.repair
    if not solution.backend or not (solution.used & (matches.status != Status.KEPT)).any():
        return None  # It was only checked, or is being put together by hand.
    verdict, eligible = solution.verdict, project.eligible()
    sound = eligible & ~verdict.outlier & ~verdict.undecided[matches.pair]
    if project.repair is not None:  # The matches of a placed or excluded tile are only suspended.
        sound |= project.repair.sound & ~eligible
    none = np.zeros(len(project.tiles), bool)
    return Repair(
        basis=project.basis,
        lam=solution.lam,
        start=solution.transforms,
        prior=solution.prior,
        nominal_area=solution.nominal_area,
        edited=none,
        free=none,
        verdict=verdict,
        sound=sound,
        steady=matches.pairs_with(solution.used),
    )


def _carried(old: Repair, changes: Changes, project: Project) -> Repair:
    """Take a repair across an edit, and add that edit's tiles to it."""
    tiles, pairs, rows = changes.tile_was, changes.pair_was, changes.match_was

    def carried(mask: Mask, was: Indices) -> Mask:
        return np.append(mask, False)[was]

    return Repair(
        basis=project.basis,
        lam=old.lam,
        start=Transforms(old.start.coefficients[tiles]),
        prior=Transforms(old.prior.coefficients[tiles]),
        nominal_area=old.nominal_area[tiles],
        edited=old.edited[tiles] | changes.edited,
        free=old.free[tiles] | changes.near,
        verdict=Verdict(
            outlier=carried(old.verdict.outlier, rows),
            stray=carried(old.verdict.stray, rows),
            undecided=carried(old.verdict.undecided, pairs),
        ),
        sound=carried(old.sound, rows),
        steady=carried(old.steady, pairs),
    )
