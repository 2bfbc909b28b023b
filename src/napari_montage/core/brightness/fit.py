"""Fit shading, gains and offsets together, so that images agree where they overlap.

An image's value ``v`` at a place ``u`` of its camera becomes::

    v · exp(log_gain + shading(u)) + offset + lift(u)

Values count from the zero of the data, in units of their usual level. The fit is a robust
Gauss–Newton descent on one sparse system. See ``docs/method.md``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from napari_montage.core.arrays import Floats, Indices, gram_by
from napari_montage.core.linalg.backends import choose_backend

from .evidence import MAD_TO_SIGMA, Sightings, Survey
from .fields import DEGREES, TERMS, terms_at

_STEPS, _SETTLED = 12, 2e-4
"""The descent ends after so many steps, or once no unknown changes by more than this."""
_LONGEST_STEP = 0.5
"""Further than this, an exponential is not like its tangent."""
_BATCH = 256
"""So many overlaps are linearised at once, which bounds the memory."""
_OUTLIER = 2.5
"""A cell that is off by so many standard deviations has half its weight (Cauchy's loss)."""
_LEAST_NOISE = 1e-3
"""Of the usual level: no cell is trusted further, as rounding and resampling leave that much."""
_CELLS_A_VOTE = 4
"""Neighbouring cells share their errors, so this many count as one measurement."""
_SHADING_BY_DEGREE = np.array([0.05, 0.08, 0.01, 0.01])
"""The RMS that a term of shading is expected to have. Vignetting is mostly of degree 2."""
_ADDED = 0.2
"""Offsets and lifts are expected to be this share of gains and shading, where 0 means darkness."""
_FIRST_SPREAD, _LEAST_SPREAD = 0.1, 0.005
"""How far gains are expected to differ at first, and at least once the data have spoken."""
_MOST_RAMP = 0.2
"""Without a flat field, closing the seams may change the level of a tile by this much."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Levels:
    """The unknowns of the fit.

    Attributes
    ----------
    own : (n, 2) array
        The log gain and the offset of each image.
    fields : (cameras, 2, K) array
        The shading and the lift of each camera. K is `TERMS`, or 0 for none.
    """

    own: Floats
    fields: Floats

    def as_vector(self) -> Floats:
        """Put all unknowns in a row, those of the images first."""
        return np.append(self.own, self.fields)

    def moved(self, step: Floats) -> Levels:
        """Add a vector like `as_vector`'s."""
        own, fields = np.split(self.as_vector() + step, [self.own.size])
        return Levels(own=own.reshape(self.own.shape), fields=fields.reshape(self.fields.shape))


@dataclass(frozen=True, eq=False, kw_only=True)
class BrightnessFit:
    """The evidence of one section, counted from its zero in units of its usual level.

    Attributes
    ----------
    camera : (n,) array
        The camera of each image.
    surveys
        One for each camera.
    is_signed
        Whether the zero is only the middle of the data, so that it does not mean darkness.
    """

    sightings: Sightings
    camera: Indices
    surveys: Sequence[Survey | None]
    is_signed: bool

    def solve(self, *, flat_field: bool, match_brightness: bool) -> Levels:
        """Fit everything, since each part would else take up the other, and keep what is asked."""
        own = np.zeros((len(self.camera), 2))
        joint = self._descend(Levels(own=own, fields=np.zeros((len(self.surveys), 2, TERMS))))
        if flat_field:
            return joint if match_brightness else replace(joint, own=own)
        # Gains can close the seams of a tilted shading, but only by a ramp that grows with the
        # section. So they go from the true exposures towards that as far as it does no harm.
        exposures = replace(joint, fields=joint.fields[..., :0])
        ramp = self._descend(exposures).own - joint.own
        share = _MOST_RAMP / max(abs(ramp).max(), _MOST_RAMP)
        return replace(exposures, own=joint.own + share * ramp)

    def _descend(self, levels: Levels) -> Levels:
        spread = np.full(2, _FIRST_SPREAD) * (1, self._added)
        for _ in range(_STEPS):
            matrix, slope = self._normal_equations(levels)
            for added, pull in (self._priors(levels, spread), self._flatness(levels)):
                matrix, slope = matrix + added, slope + pull
            matrix = sparse.csc_matrix(matrix)
            factor = choose_backend().analyse(matrix, 1)
            factor.factorise(matrix.data)
            step = -factor.solve(slope[:, None])[:, 0]
            longest = abs(step).max()
            levels = levels.moved(step * _LONGEST_STEP / max(longest, _LONGEST_STEP))
            # The mean and the two tilts take three degrees of freedom from the gains.
            variance = (levels.own**2).sum(0) / max(len(levels.own) - 3, 1)
            spread = np.sqrt(variance + _LEAST_SPREAD**2)
            if longest < _SETTLED:
                break
        return levels

    @property
    def _added(self) -> float:
        return 1.0 if self.is_signed else _ADDED

    def _priors(self, levels: Levels, spread: Floats) -> tuple[sparse.spmatrix, Floats]:
        """Hold every unknown near 0. That keeps small errors from adding up across a section."""
        terms = _SHADING_BY_DEGREE[DEGREES - 1][: levels.fields.shape[2]]
        sigmas = Levels(
            own=np.broadcast_to(spread, levels.own.shape),
            fields=np.broadcast_to([terms, self._added * terms], levels.fields.shape),
        )
        weights = sigmas.as_vector() ** -2.0
        return sparse.diags(weights), weights * levels.as_vector()

    def _flatness(self, levels: Levels) -> tuple[sparse.spmatrix, Floats]:
        """Ask that the corrected tiles of a camera share no field."""
        own, width = levels.own.size, levels.fields[0].size
        blocks, slopes = np.zeros((len(self.surveys), width, width)), np.zeros_like(levels.fields)
        for camera, survey in enumerate(self.surveys if width else ()):
            if survey is not None:
                shared, error = survey.unevenness(*levels.fields[camera])
                effect = np.array([np.median(survey.level), 1.0])  # Of shading, and of lift.
                blocks[camera] = np.kron(np.outer(effect, effect), np.diag(error**-2.0))
                slopes[camera] = np.outer(effect, shared / error**2)
        matrix = sparse.block_diag([sparse.csr_matrix((own, own)), *blocks])
        return matrix, np.append(np.zeros(own), slopes)

    def _normal_equations(self, levels: Levels) -> tuple[sparse.spmatrix, Floats]:
        """Linearise the gaps, and weigh them by how usual they are: give ``JᵀWJ`` and ``JᵀWr``."""
        size, seen = len(levels.as_vector()), self.sightings
        matrix, slope = sparse.csr_matrix((size, size)), np.zeros(size)
        if not len(seen.pair):
            return matrix, slope
        sizes = [abs(self._gaps(levels, cells)[0]) for cells in self._batches()]
        noise = max(MAD_TO_SIGMA * float(np.median(np.concatenate(sizes))), _LEAST_NOISE)
        parts = []
        for cells in self._batches():
            gaps, by_own, terms = self._gaps(levels, cells)
            by_fields = by_own[..., None] * terms[:, :, None]
            columns = np.hstack([by_own.reshape(len(gaps), 4), by_fields.reshape(len(gaps), -1)])
            weights = 1 / (_CELLS_A_VOTE * (noise**2 + (gaps / _OUTLIER) ** 2))
            overlaps, run = np.unique(seen.pair[cells], return_inverse=True)
            grams = gram_by(run, np.column_stack([columns, gaps]), weights, len(overlaps))
            unknowns = self._unknowns(levels, seen.pairs[overlaps])
            rows, cols = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None])
            entries = (grams[:, :-1, :-1].ravel(), (rows.ravel(), cols.ravel()))
            parts.append(sparse.csr_matrix(entries, shape=(size, size)).tocoo())
            np.add.at(slope, unknowns, grams[:, :-1, -1])
        data, rows, cols = (
            np.hstack([getattr(p, n) for p in parts]) for n in ("data", "row", "col")
        )
        return sparse.csr_matrix((data, (rows, cols)), shape=(size, size)), slope

    def _batches(self) -> Iterator[slice]:
        pair = self.sightings.pair
        starts = np.searchsorted(pair, np.arange(0, pair[-1] + 1 + _BATCH, _BATCH))
        return (slice(a, b) for a, b in zip(starts[:-1], starts[1:], strict=True) if a < b)

    def _unknowns(self, levels: Levels, pairs: Indices) -> Indices:
        """Give the places in the vector of all that bears on each of ``(P, 2)`` overlaps."""
        width = levels.fields[0].size
        own = 2 * pairs[..., None] + np.arange(2)
        fields = levels.own.size + width * self.camera[pairs][..., None] + np.arange(width)
        return np.hstack([own.reshape(len(pairs), 4), fields.reshape(len(pairs), 2 * width)])

    def _gaps(self, levels: Levels, cells: slice) -> tuple[Floats, Floats, Floats]:
        """Measure by how much the two images of some cells differ, once corrected.

        A gap is divided by the geometric mean of the two factors. So darkening both gains nothing.

        Returns
        -------
        gaps : (S,) array
        slopes : (S, 2, 2) array
            Of the gap, by the log gain and the offset of each image.
        terms : (S, 2, K) array
            Those of the fields, in each image.
        """
        seen, sign = self.sightings, np.array([1.0, -1.0])
        images = seen.pairs[seen.pair[cells]]
        terms = terms_at(seen.shares[cells])[..., : levels.fields.shape[2]]
        local = np.einsum("sifk,sik->sif", levels.fields[self.camera[images]], terms)
        log_factor, added = np.moveaxis(levels.own[images] + local, -1, 0)
        middle = log_factor.mean(1, keepdims=True)
        scaled, shrink = seen.values[cells] * np.exp(log_factor - middle), np.exp(-middle)
        slopes = np.stack([scaled.mean(1, keepdims=True) * sign, shrink * sign], -1)
        return (scaled + added * shrink) @ sign, slopes, terms
