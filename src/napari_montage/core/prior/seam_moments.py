"""A few sums for each seam. Rigid fits need nothing else, whatever the number of matches.

Points here are *centred*: complex numbers in tile pixels, measured from the centre of their tile.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Indices, Mask, as_complex, mean_by, sum_by
from napari_montage.core.records.tiles import Tiles


def centred(tiles: Tiles, mirrored: Mask, rows: Indices, points: Floats) -> Complexes:
    """Measure ``(M, 2)`` points from the centres of their tiles, which ``rows`` name.

    In ``(N,)`` mirrored tiles y is negated, so that a rotation alone can place every tile.
    """
    local = as_complex(points) - as_complex(tiles.centres)[rows]
    return np.where(mirrored[rows], local.conj(), local) if mirrored.any() else local


@dataclass(frozen=True, eq=False, kw_only=True)
class SeamMoments:
    """Weighted moments of the centred matches of E seams. A seam is a pair, or a part of one.

    Attributes
    ----------
    pair, a, b : (E,) arrays
        The seam's pair, and its p and q tiles.
    number, weight : (E,) arrays
        How many matches it has, and their total weight.
    p, q : (E,) complex arrays
        The centroids of its two ends.
    pp, qq : (E,) arrays
        ``Σ w |p|²`` and ``Σ w |q|²`` about the centroids: how far the ends spread.
    pq : (E,) complex array
        ``Σ w p q̄`` about the centroids. Its angle is the best rotation from q to p.
    """

    pair: Indices
    a: Indices
    b: Indices
    number: Floats
    weight: Floats
    p: Complexes
    q: Complexes
    pp: Floats
    qq: Floats
    pq: Complexes

    @classmethod
    def of(
        cls, pairs: Indices, pair: Indices, seam: Indices, p: Complexes, q: Complexes, *, w: Floats
    ) -> SeamMoments:
        """Sum up matches.

        Parameters
        ----------
        pairs : (P, 2) array
            The tiles of all pairs.
        pair : (E,) array
            The pair of each seam.
        seam, p, q, w : (M,) arrays
            The seam of each match, its centred ends and its weight.
        """
        length = len(pair)
        p_mean, q_mean = mean_by(seam, p, length, w), mean_by(seam, q, length, w)
        p, q = p - p_mean[seam], q - q_mean[seam]
        return cls(
            pair=pair,
            a=pairs[pair, 0],
            b=pairs[pair, 1],
            number=sum_by(seam, w > 0, length),
            weight=sum_by(seam, w, length),
            p=p_mean,
            q=q_mean,
            pp=sum_by(seam, w * (p.real**2 + p.imag**2), length),
            qq=sum_by(seam, w * (q.real**2 + q.imag**2), length),
            pq=sum_by(seam, w * p * q.conj(), length),
        )

    @property
    def edges(self) -> Indices:
        """The ``(E, 2)`` tiles."""
        return np.column_stack([self.a, self.b])

    def only(self, mask: Mask) -> SeamMoments:
        """Keep some seams."""
        return SeamMoments(
            **{field.name: getattr(self, field.name)[mask] for field in fields(self)}
        )

    def magnified(self, scale: Floats) -> SeamMoments:
        """Enlarge the tiles by ``(N,)`` factors."""
        a, b = scale[self.a], scale[self.b]
        pp, qq, pq = self.pp * a * a, self.qq * b * b, self.pq * a * b
        return replace(self, p=self.p * a, q=self.q * b, pp=pp, qq=qq, pq=pq)

    def weighted(self, factor: Floats) -> SeamMoments:
        """Multiply the weights by ``(E,)`` factors."""
        pp, qq, pq = self.pp * factor, self.qq * factor, self.pq * factor
        return replace(self, weight=self.weight * factor, pp=pp, qq=qq, pq=pq)

    def gaps(self, turn: Complexes, centre: Complexes) -> Complexes:
        """Measure the ``(E,)`` world vectors from centroid q to centroid p, at ``(N,)`` poses."""
        return turn[self.a] * self.p + centre[self.a] - turn[self.b] * self.q - centre[self.b]

    def twists(self, turn: Complexes) -> Floats:
        """Measure the ``(E,)`` angles from the q ends to the p ends, in radians, at such turns."""
        return np.angle(turn[self.a] * turn[self.b].conj() * self.pq + 0.0)
