"""From a project to a solution: filter, prior, system, λ."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from napari_montage.core.arrays import Mask
from napari_montage.core.errors import MontageError, Progress, silent
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.layout import graph
from napari_montage.core.layout.placement import Followers, has_position
from napari_montage.core.linalg.backends import Backend
from napari_montage.core.linalg.block_matrix import SparsityPattern
from napari_montage.core.models import MODEL_BY_NAME
from napari_montage.core.outliers.match_filter import judge
from napari_montage.core.prior.first_placement import find_prior
from napari_montage.core.quality.measures import Deformation, Quality, deformation, measure
from napari_montage.core.records.matches import Matches, Status
from napari_montage.core.records.project import Project
from napari_montage.core.records.solution import Solution, Verdict

from . import choose_lambda
from .basis import Basis
from .system import System, SystemParts, keeping_scale

_LEAST_AREA = 0.999
"""Without scale keeping, the automatic λ is raised until the mean area has fallen no further."""
_OVERSHOOT, _MOST_RAISES = 1.2, 20
"""The loss of area goes only roughly as 1/λ, so each of so many raises aims this far beyond."""
_WORST_PRECISION = 1e-4
"""A solve whose ``‖Kx − b‖ / ‖b‖`` stays above this has failed."""
_TIMED_STEPS = ("filter", "prior", "assemble", "lambda", "solve")
"""The keys of `Solution.seconds`."""


class Solver:
    """All that does not depend on λ, computed once. Use it from one thread at a time.

    Making one runs the filter and finds the prior. The systems are assembled when first needed,
    and after that each λ costs one factorisation.

    Parameters
    ----------
    earlier
        A solver whose analysis of the sparsity pattern is taken over, if the pairs are the same.

    Attributes
    ----------
    verdict
        What the filter found.
    used : (M,) array
        The matches that take part.
    """

    def __init__(
        self,
        project: Project,
        backend: Backend,
        *,
        earlier: Solver | None = None,
        progress: Progress = silent,
    ) -> None:
        self.project = project
        self._model = MODEL_BY_NAME[project.settings.model]
        self._seconds: dict[str, float] = defaultdict(float)
        self._systems: dict[bool, System] = {}  # By whether scale is kept, like the next.
        self._automatic: dict[bool, float] = {}
        tiles, matches, settings = project.tiles, project.matches, project.settings
        with self._timed("assemble"):
            if earlier is not None and earlier.pattern.fits(len(tiles), matches.pairs, backend):
                self.pattern: SparsityPattern = earlier.pattern
            else:
                self.pattern = SparsityPattern(len(tiles), matches.pairs, backend)
            self.pattern.analyse(self._model.unknowns, is_complex=self._model.is_conformal)
        with self._timed("filter"):
            self.verdict = Verdict.clean(len(matches), len(matches.pairs))
            eligible = project.eligible()
            if settings.filter and eligible.any():
                self.verdict = judge(project, eligible, self.pattern, progress)
            self.used = thinned(matches, eligible & ~self.verdict.outlier, settings.max_matches)
        with self._timed("prior"):
            progress("Rigid prior", 0.25)
            self._weight = matches.weight * self.used
            self.prior = find_prior(project, self._weight, self.pattern, progress)
            loose = ~self.prior.connected & ~project.controls.held
            loose &= has_position(tiles, project.stage)
            self._followers = Followers.find(tiles, project.stage, loose, self.prior.connected)
            self._placed_prior = self._with_unsolved_tiles(self.prior.transforms)

    def serves(self, project: Project) -> bool:
        """Say whether a project is this solver's, but for λ, scale keeping and the tolerance."""
        own = self.project
        free = {name: getattr(own.settings, name) for name in ("lam", "keep_scale", "tolerance")}
        settings = replace(project.settings, **free)
        return settings == own.settings and own.same_data_as(project)

    def system(self, *, keep_scale: bool, progress: Progress = silent) -> System:
        """Assemble the scale-keeping or the plain system, the first time that it is needed."""
        if keep_scale not in self._systems:
            progress("Assembling", 0.4)
            with self._timed("assemble"):
                parts = self._parts()
                self._systems[keep_scale] = (
                    keeping_scale(parts, progress) if keep_scale else System(parts)
                )
        return self._systems[keep_scale]

    def automatic_lam(self, *, keep_scale: bool, progress: Progress = silent) -> float:
        """Choose λ from the data."""
        if keep_scale in self._automatic:
            return self._automatic[keep_scale]
        if keep_scale:
            system = self.system(keep_scale=True, progress=progress)
            with self._timed("lambda"):
                lam = choose_lambda.choose_lam(system, progress)
        else:
            lam = self.automatic_lam(keep_scale=True, progress=progress)
            system = self.system(keep_scale=False, progress=progress)
            with self._timed("lambda"):
                lam = self._raised_against_shrinking(system, lam, progress)
        self._automatic[keep_scale] = lam
        return lam

    def solve(
        self, lam: float | None, *, keep_scale: bool, progress: Progress = silent
    ) -> Solution:
        """Solve exactly, at the automatic λ if none is given. A model without λ ignores both."""
        settings = self.project.settings
        transforms, precision = self._placed_prior, self.prior.precision
        if not settings.has_lambda:
            lam, keep_scale = None, False
        elif lam is None:
            lam = self.automatic_lam(keep_scale=keep_scale, progress=progress)
        self._seconds["solve"] = 0.0
        if self._model.has_step:
            system = self.system(keep_scale=keep_scale, progress=progress)
            progress("Solving", 0.9)
            with self._timed("solve"):
                transforms, precision = self.transforms(system, self._strength(lam))
        return Solution(
            transforms=transforms,
            prior=self._placed_prior,
            lam=lam,
            backend=self.pattern.backend.name,
            precision=precision,
            used=self.used,
            verdict=self.verdict,
            group=np.where(self.prior.connected, self.prior.labels, -1),
            nominal_area=self.prior.nominal_area,
            quality=self.quality(transforms),
            seconds={step: self._seconds[step] for step in _TIMED_STEPS},
        )

    def transforms(self, system: System, lam: float) -> tuple[Transforms, float]:
        """Solve a system for the maps from tile to world, and give the precision reached."""
        step, precision = system.step(lam)
        if precision > _WORST_PRECISION:
            raise MontageError(
                f"The solve reached a precision of only {precision:.1e}. Raise lambda, or check "
                "for weights that differ by many orders of magnitude."
            )
        return self._with_unsolved_tiles(system.transforms(step)), precision

    def deformation(self, transforms: Transforms) -> Deformation:
        """Measure the deformation of any transforms of these tiles."""
        counted = ~self.project.controls.excluded
        return deformation(self.project.tiles, transforms, self.prior.nominal_area, counted)

    def quality(self, transforms: Transforms) -> Quality:
        """Measure their residuals too."""
        return measure(self.project.matches, self.used, transforms, self.deformation(transforms))

    def _strength(self, lam: float | None) -> float:
        """Give λ to the system also where the model has none: translation stiffness needs one."""
        if lam is not None:
            return lam
        return 1.0 if self.project.settings.regularise else 0.0

    def _parts(self) -> SystemParts:
        project, prior = self.project, self.prior
        mirrored = prior.nominal_area < 0
        basis = Basis(project.tiles, mirrored, project.settings, project.controls.stiffness)
        held = project.controls.held
        if not project.settings.regularise:  # Then only a fixed tile keeps a group from collapsing.
            held = held | graph.one_of_each(prior.labels, held)
        return SystemParts(
            pattern=self.pattern,
            matches=project.matches,
            weight=self._weight,
            basis=basis,
            prior=prior,
            held=held,
        )

    def _with_unsolved_tiles(self, transforms: Transforms) -> Transforms:
        """Let tiles without matches follow their neighbours, and put held ones at their anchor."""
        if self._followers is not None:
            transforms = self._followers.follow(transforms)
        return transforms.where(self.project.controls.held, self.project.controls.anchor)

    def _raised_against_shrinking(self, system: System, lam: float, progress: Progress) -> float:
        """Raise λ until the plain system keeps nearly all of the prior's area."""
        wanted = self.deformation(self.prior.transforms).mean_area
        allowed = 1 - _LEAST_AREA
        stiffest = 10.0 ** choose_lambda.LAM_DECADES[1] * system.natural_lam
        for _ in range(_MOST_RAISES):
            progress("Choosing λ", 0.8)
            transforms, _ = self.transforms(system, lam)
            lost = 1 - self.deformation(transforms).mean_area / wanted
            if lost <= allowed or lam > stiffest:
                break
            lam = choose_lambda.rounded(lam * _OVERSHOOT * lost / allowed)
        return lam

    @contextmanager
    def _timed(self, step: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._seconds[step] += time.perf_counter() - start


def thinned(matches: Matches, used: Mask, most: int) -> Mask:
    """Keep at most so many matches a pair, evenly through its rows, and all kept by hand.

    ``used`` and the result are ``(M,)`` masks. With ``most`` at 0, nothing is thinned.
    """
    if not most:
        return used
    number = np.bincount(matches.pair, used, len(matches.pairs)).astype(np.intp)
    in_earlier_pairs = np.cumsum(number) - number
    rank_in_pair = np.cumsum(used) - 1 - in_earlier_pairs[matches.pair]
    # A row is chosen whenever rank · most / number passes a whole number.
    chosen = (rank_in_pair * most) % np.maximum(number, 1)[matches.pair] < most
    return used & (chosen | (matches.status == Status.KEPT))
