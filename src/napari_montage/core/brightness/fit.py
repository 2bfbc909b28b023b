"""Fit shading, gains and offsets together, so that images agree where they overlap.

An image's value ``v`` at a place ``u`` of its camera becomes::

    zero + (v − zero + offset) · exp(log_gain + shading(u)) + lift(u)

Values count from a first guess of the zero, in units of their usual level. The fit is a robust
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

_STEPS, _SETTLED = 16, 1e-3
"""The descent ends after so many steps, or once no unknown changes by more than this."""
_LONGEST_STEP = 0.5
"""Further than this, an exponential is not like its tangent."""
_BATCH = 64
"""So many overlaps are linearised at once, which bounds the memory."""
_OUTLIER = 2.5
"""A cell that is off by so many standard deviations has half its weight (Cauchy's loss)."""
_LEAST_NOISE, _LEAST_NOISE_OF_SPREAD = 1e-4, 0.01
"""No cell is trusted beyond these shares of the usual level, and of the spread of the cells."""
_CELLS_A_VOTE = 4
"""Neighbouring cells share their errors, so this many count as one measurement."""
_SHADING_BY_DEGREE = np.array([0.02, 0.08, 0.01, 0.01])
"""The RMS that a term of shading is expected to have. Vignetting is mostly of degree 2."""
_LIFT = 0.1
"""Light that is added, and not multiplied, is expected to be this share of the shading."""
_ZERO_SPREAD, _HELD = 0.2, 1e-6
"""How far the zero is expected to be from its first guess, and the same for holding it there."""
_PEDESTAL, _CLEARLY_LESS = 6.0, 0.9
"""A pedestal is sought so many deviations below the mean, and must shrink the gaps by this."""
_LEAST_LIT = 0.02
"""Of the usual level. Darker cells agree whatever the gains, and so say nothing of the noise."""
_FIRST_SPREAD, _LEAST_SPREAD = 0.1, (0.01, 0.002)
"""How far gains and offsets are expected to differ: at first, and at least after that."""
_MOST_GAIN = 8.0
"""An image that needs more to show its neighbours' contrast is blank, and is left as it is."""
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
    zero
        The value that means no signal, such as a detector's black level.
    """

    own: Floats
    fields: Floats
    zero: float

    def as_vector(self) -> Floats:
        """Put all unknowns in a row, those of the images first."""
        return np.concatenate([self.own.ravel(), self.fields.ravel(), [self.zero]])

    def moved(self, step: Floats) -> Levels:
        """Add a vector like `as_vector`'s."""
        own, fields, zero = np.split(self.as_vector() + step, [self.own.size, -1])
        return Levels(
            own=own.reshape(self.own.shape), fields=fields.reshape(self.fields.shape), zero=zero[0]
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class BrightnessFit:
    """The evidence of one section, counted from its zero in units of its usual level.

    Attributes
    ----------
    camera : (n,) array
        The camera of each image.
    surveys
        One for each camera.
    """

    sightings: Sightings
    camera: Indices
    surveys: Sequence[Survey | None]

    def solve(self, *, flat_field: bool, match_brightness: bool) -> Levels:
        """Fit everything, since each part would else take up the other, and keep what is asked."""
        joint = self._joint()
        log_gain = joint.own[:, 0]
        seen = self.sightings.without(log_gain - np.median(log_gain) > np.log(_MOST_GAIN))
        if len(seen.pair) < len(self.sightings.pair):
            rest = replace(self, sightings=seen)
            return rest.solve(flat_field=flat_field, match_brightness=match_brightness)
        if flat_field:
            return joint if match_brightness else replace(joint, own=np.zeros_like(joint.own))
        # Gains can close the seams of a tilted shading, but only by a ramp that grows with the
        # section. So they go from the true exposures towards that as far as it does no harm.
        exposures = replace(joint, fields=joint.fields[..., :0])
        ramp = self._descend(exposures).own - joint.own
        share = _MOST_RAMP / max(abs(ramp).max(), _MOST_RAMP)
        return replace(exposures, own=joint.own + share * ramp)

    def _joint(self) -> Levels:
        own, fields = np.zeros((len(self.camera), 2)), np.zeros((len(self.surveys), 2, TERMS))
        plain = self._descend(Levels(own=own, fields=fields, zero=0.0))
        # Values that lie close together and far from 0 may stand on a pedestal.
        values = self.sightings.values
        if not values.size or (zero := values.mean() - _PEDESTAL * values.std()) < _ZERO_SPREAD:
            return plain
        raised = self._descend(Levels(own=own, fields=fields, zero=zero))
        return raised if self._noise(raised) < _CLEARLY_LESS * self._noise(plain) else plain

    def _descend(self, levels: Levels) -> Levels:
        spread, first_zero = np.full(2, _FIRST_SPREAD), levels.zero
        for _ in range(_STEPS):
            matrix, slope = self._normal_equations(levels)
            priors = self._priors(replace(levels, zero=levels.zero - first_zero), spread)
            for added, pull in (priors, self._flatness(levels)):
                matrix, slope = matrix + added, slope + pull
            matrix = sparse.csc_matrix(matrix)
            factor = choose_backend().analyse(matrix, 1)
            factor.factorise(matrix.data)
            step = -factor.solve(slope[:, None])[:, 0]
            longest = abs(step).max()
            levels = levels.moved(step * _LONGEST_STEP / max(longest, _LONGEST_STEP))
            # The mean and the two tilts take three degrees of freedom from the gains.
            variance = (levels.own**2).sum(0) / max(len(levels.own) - 3, 1)
            spread = np.sqrt(variance + np.square(_LEAST_SPREAD))
            if longest < _SETTLED:
                break
        return levels

    def _priors(self, levels: Levels, spread: Floats) -> tuple[sparse.spmatrix, Floats]:
        """Hold every unknown near 0. That keeps small errors from adding up across a section."""
        terms = _SHADING_BY_DEGREE[DEGREES - 1][: levels.fields.shape[2]]
        sigmas = Levels(
            own=np.broadcast_to(spread, levels.own.shape),
            fields=np.broadcast_to([terms, _LIFT * terms], levels.fields.shape),
            zero=_ZERO_SPREAD if len(terms) else _HELD,
        )
        weights = sigmas.as_vector() ** -2.0
        return sparse.diags(weights), weights * levels.as_vector()

    def _flatness(self, levels: Levels) -> tuple[sparse.spmatrix, Floats]:
        """Ask that the corrected tiles of a camera share no field."""
        own, width = levels.own.size, levels.fields[0].size
        blocks, slopes = np.zeros((len(self.surveys), width, width)), np.zeros_like(levels.fields)
        for camera, survey in enumerate(self.surveys if width else ()):
            if survey is not None:
                shared, error = survey.unevenness(levels.fields[camera], levels.zero)
                effect = np.array([np.median(survey.level) - levels.zero, 1.0])  # Shading, lift.
                blocks[camera] = np.kron(np.outer(effect, effect), np.diag(error**-2.0))
                slopes[camera] = np.outer(effect, shared / error**2)
        matrix = sparse.block_diag([sparse.csr_matrix((own, own)), *blocks, [[0.0]]])
        return matrix, np.pad(slopes.ravel(), (own, 1))

    def _normal_equations(self, levels: Levels) -> tuple[sparse.spmatrix, Floats]:
        """Linearise the gaps, and weigh them by how usual they are: give ``JᵀWJ`` and ``JᵀWr``."""
        size, seen = len(levels.as_vector()), self.sightings
        matrix, slope = sparse.csr_matrix((size, size)), np.zeros(size)
        if not len(seen.pair):
            return matrix, slope
        noise, parts = self._noise(levels), []
        for cells in self._batches():
            gaps, columns = self._gaps(levels, cells)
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

    def _noise(self, levels: Levels) -> float:
        """Give the standard deviation of the gaps, from their median."""
        values = self.sightings.values
        sizes = np.concatenate([abs(self._gaps(levels, cells)[0]) for cells in self._batches()])
        lit = abs(values).max(1) > _LEAST_LIT
        usual = MAD_TO_SIGMA * np.median(sizes[lit]) if lit.any() else 0.0
        return float(max(usual, _LEAST_NOISE_OF_SPREAD * values.std(), _LEAST_NOISE))

    def _batches(self) -> Iterator[slice]:
        pair = self.sightings.pair
        starts = np.searchsorted(pair, np.arange(0, pair[-1] + 1 + _BATCH, _BATCH))
        return (slice(a, b) for a, b in zip(starts[:-1], starts[1:], strict=True) if a < b)

    def _unknowns(self, levels: Levels, pairs: Indices) -> Indices:
        """Give the places in the vector of all that bears on each of ``(P, 2)`` overlaps."""
        width = levels.fields[0].size
        own = 2 * pairs[..., None] + np.arange(2)
        fields = levels.own.size + width * self.camera[pairs][..., None] + np.arange(width)
        zero = np.full((len(pairs), 1), levels.own.size + levels.fields.size)
        return np.hstack([own.reshape(len(pairs), 4), fields.reshape(len(pairs), 2 * width), zero])

    def _gaps(self, levels: Levels, cells: slice) -> tuple[Floats, Floats]:
        """Measure by how much the two images of some cells differ, once corrected.

        A gap is divided by the geometric mean of the two factors. So darkening both gains nothing.

        Returns
        -------
        gaps : (S,) array
        slopes : (S, 5 + 4K) array
            Of the gap, by the unknowns that `_unknowns` lists.
        """
        seen, sign = self.sightings, np.array([1.0, -1.0])
        images = seen.pairs[seen.pair[cells]]
        terms = terms_at(seen.shares[cells])[..., : levels.fields.shape[2]]
        shading, lift = np.einsum("sifk,sik->fsi", levels.fields[self.camera[images]], terms)
        log_gain, offset = np.moveaxis(levels.own[images], -1, 0)
        middle = (log_gain + shading).mean(1, keepdims=True)
        factor, shrink = np.exp(log_gain + shading - middle), np.exp(-middle)
        scaled = (seen.values[cells] - levels.zero + offset) * factor
        by_gain = scaled.mean(1, keepdims=True) * sign
        by_own = np.stack([by_gain, factor * sign], -1)
        by_fields = np.stack([by_gain, shrink * sign], -1)[..., None] * terms[:, :, None]
        slopes = (each.reshape(len(images), -1) for each in (by_own, by_fields, -factor @ sign))
        return (scaled + lift * shrink) @ sign, np.hstack(list(slopes))
