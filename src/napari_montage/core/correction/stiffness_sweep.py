"""Elastic fields over the whole useful range of their stiffness, and smoothly between.

They are fitted to sites that have been measured already, under the lenses as they are. So no
image is read, and the result only previews what a correction at that stiffness would give.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.arrays import Floats, as_complex
from napari_montage.core.errors import MontageError, Progress
from napari_montage.core.geometry.lenses import grid
from napari_montage.core.geometry.polynomials import Transforms, cross
from napari_montage.core.geometry.tile_warps import warps_of
from napari_montage.core.linalg.backends import Backend
from napari_montage.core.quality.measures import Deformation, Quality, shear_of
from napari_montage.core.quality.safe_range import Solved, safe_among
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Project
from napari_montage.core.records.solution import Solution
from napari_montage.core.solver.sweep import Curve, Interpolated, sample_of, solved_as
from napari_montage.core.solver.tile_solver import Solver

from . import choosing
from .estimate import Section, is_enough
from .rewarping import gaps_under, with_corrections, with_fields, without_corrections
from .sample import boxes_of, some_matches
from .tile_fit import Freedom

_PLACES = 7
"""A field's deformation is measured at so many places a side of its tile."""
_STEP = "Sweeping the elastic stiffness"


@dataclass(frozen=True, eq=False, kw_only=True)
class Bent:
    """A project at one stiffness of its fields.

    Attributes
    ----------
    project, transforms, quality
        The tiles with those fields and the matches after them, and their solution.
    local
        The deformation by field and transform, which has a row for each place in each tile.
    held_out_px
        The median gap of the sites that the fields have not seen.
    """

    project: Project
    transforms: Transforms
    quality: Quality
    local: Deformation
    held_out_px: float


class StiffnessSweep:
    """Making one fits the fields, and solves, at each stiffness that a correction may choose.

    Parameters
    ----------
    solution, dense
        As in `estimate`.

    Attributes
    ----------
    curve
        Its ``lam`` is the stiffness, its deformation `Bent.local`, and its residual held out.
    choice
        The stiffness that the held-out sites choose.
    used : (M,) array
        The matches that take part in each solve.
    """

    def __init__(
        self,
        project: Project,
        solution: Solution,
        dense: Matches,
        backend: Backend,
        progress: Progress,
    ) -> None:
        if not is_enough(dense):
            raise MontageError("Too little was measured in the overlaps to tune the fields by.")
        self._project, self.used = project, solution.used
        stiffnesses, judges = np.array(choosing.STIFFNESSES), choosing.held_out(dense)
        seen = some_matches(dense, ~judges)
        seen = replace(seen, weight=seen.weight / (1 - judges.mean()))  # As much as all would.
        lensed, unseen = with_fields(project.tiles, {}), some_matches(dense, judges)
        self._boxes, row, samples = boxes_of(lensed), list[Solved](), []

        def report(step: str, share: float) -> None:
            progress(_STEP, (len(row) + share) / len(stiffnesses))

        def section_of(matches: Matches) -> Section:
            free = replace(project, settings=replace(project.settings, elastic_stiffness=0.0))
            gaps = gaps_under(project.tiles, solution.transforms, matches)
            return Section(free, solution, matches, gaps, backend=backend, progress=report)

        section, plain = section_of(seen), without_corrections(project.tiles, project.matches)
        plain = replace(plain, weight=plain.weight * solution.used)  # The filter has spoken.
        settings = replace(project.settings, filter=False)
        for stiffness in stiffnesses.tolist():
            tiles = section.with_fields(lensed, Freedom(stiffness=stiffness))
            bent = replace(project, tiles=tiles, matches=with_corrections(tiles, plain))
            solver = Solver(replace(bent, settings=settings), backend)
            solved = solver.solve(settings.lam, keep_scale=settings.keep_scale)
            row.append((bent, solved))
            samples.append(self._sample(bent, solved, unseen))
        self._solver, self._between = solver, Interpolated(stiffnesses, samples)
        self.choice = project.provenance.correction.stiffness or Freedom.stiffness
        if project.settings.elastic_stiffness:
            whole = section_of(dense)
            self.choice = whole.trial(whole.carried(lensed), Freedom()).freedom.stiffness
        figures = [(self._local(each), float(each["held_out_px"])) for each in samples]
        self.curve = Curve.of(
            stiffnesses, figures, safe_among(row, progress), keep_scale=settings.keep_scale
        )

    def at(self, stiffness: float) -> Bent:
        """Interpolate all that depends on the stiffness. Any thread may call this."""
        sample, project = self._between(stiffness), self._solver.project
        fields = {
            row: replace(field, shifts=sample[f"field {row}"])
            for row, field in enumerate(project.tiles.elastic)
            if field is not None
        }
        matches = replace(self._project.matches, p=sample["p"], q=sample["q"])
        transforms, quality = solved_as(sample, self._solver)
        return Bent(
            project=replace(
                self._project,
                tiles=with_fields(project.tiles, fields),
                matches=matches,
                solution=None,
            ),
            transforms=transforms,
            quality=quality,
            local=self._local(sample),
            held_out_px=max(float(sample["held_out_px"]), 0.0),
        )

    def _sample(self, bent: Project, solution: Solution, unseen: Matches) -> dict[str, Floats]:
        """Gather all that `at` interpolates."""
        tiles, transforms, quality = bent.tiles, solution.transforms, solution.quality
        gaps = abs(gaps_under(tiles, transforms, unseen)) / quality.deformation.scale
        rows, (low, high) = np.arange(len(tiles))[:, None], self._boxes.swapaxes(0, 1)
        shares = (grid(np.full(2, _PLACES - 1.0), _PLACES) + 0.5) / _PLACES
        places = low[:, None] + shares * (high - low)[:, None]
        here, right, below = (
            as_complex(transforms.apply(rows, warps_of(tiles).fields(rows, places + step)))
            for step in ((0, 0), (1, 0), (0, 1))
        )
        return {
            **sample_of(solution),
            "p": bent.matches.p,
            "q": bent.matches.q,
            "held_out_px": np.array(np.median(gaps)),
            "area": cross(right - here, below - here) / solution.nominal_area[:, None],
            "shear": shear_of(right - here, below - here),
            **{f"field {row}": field.shifts for row, field in enumerate(tiles.elastic) if field},
        }

    def _local(self, sample: dict[str, Floats]) -> Deformation:
        area, counted = sample["area"].ravel(), ~self._project.controls.excluded
        return Deformation(
            area=area,
            shear=sample["shear"].ravel().clip(1),
            folded=area <= 0,
            counted=counted.repeat(_PLACES**2),
            central_area=area,
        )
