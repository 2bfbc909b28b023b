"""Estimate one lens for each camera, whatever each tile does on its own.

The tiles' unknowns are eliminated (a Schur complement), which leaves a small dense system for
the lenses. Each group of shapes then gets the prior variance that makes the matches most
probable, or none at all if it adds too little.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from napari_montage.core.arrays import Complexes, Floats, Indices, Numbers, as_points
from napari_montage.core.geometry.lenses import grid
from napari_montage.core.geometry.local_warps import DisplacementGrid
from napari_montage.core.records.matches import Matches

from . import lens_terms, splines
from .tile_fit import Freedom, Posed, TileFit, agreeing, robust_weights

_CELLS = 64
"""A lens is stored as a spline of so many cells a side, which holds the steepest scan fault."""
_FEW_CAMERAS = 4
"""With more, as the beams of a multibeam SEM are, only physical shapes are tried."""
_ROUNDS, _SWEEPS = 3, 3
"""How often matches are weighed anew, and how often each group's variance is then chosen."""
_SPREADS_PX = np.geomspace(0.01, 100, 33)
"""The standard deviations that are tried for the factors of a group."""
_MOST_DOUBT, _SIZE_SAMPLES = 3e-4, 24
"""A group may be unsure over the tile by this share of a side, on a grid of so many points. A
shape that the seams hardly see, as under padding, could else bend the tile far for a trifle."""
_STRAIN_RANGE = (2e-3, 0.05)
"""Tiles are never taken to be more rigid, or more supple."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Lenses:
    """What `fit_lenses` finds.

    Attributes
    ----------
    warps
        The lens of each camera that has one, by its number.
    gaps : (M,) array
        What is left of the matches' gaps, in world pixels.
    strain
        As in `Freedom`.
    """

    warps: dict[int, DisplacementGrid]
    gaps: Complexes
    strain: float


def fit_lenses(
    posed: Posed, matches: Matches, camera: Indices, gaps: Complexes, freedom: Freedom
) -> Lenses:
    """Fit the lenses.

    Parameters
    ----------
    posed
        The tiles of one camera have one box. Either all tiles with matches are mirrored, or none.
    matches
        Before the lenses, each weighted by one over its variance in px⁻².
    camera : (N,) array
        The number of each tile's camera, or −1 if it is to get no lens.
    gaps : (M,) array
        What the best fit so far leaves, in world pixels. It shows which matches are wild.
    """
    moves, spreads = np.zeros((2, len(matches)), complex), None
    for _ in range(_ROUNDS):
        weight, at = robust_weights(matches.weight, gaps), agreeing(posed, matches, gaps)
        design = _Design(posed, at, camera)
        field = freedom.field if len(design.cameras) <= _FEW_CAMERAS else "polynomial3"
        lensed = replace(at, p=at.p + as_points(moves[0]), q=at.q + as_points(moves[1]))
        tiles, posed_gaps = TileFit(posed, lensed, field), design.seen(matches.gaps(posed.pose))
        normal = tiles.factorised(weight, freedom)

        gram, coupling, pull = design.products(weight, normal.weighted, posed_gaps)
        taken_up = normal.solve(coupling)
        gram -= coupling.conj().T @ taken_up
        pull -= taken_up.conj().T @ (normal.weighted @ posed_gaps)
        spreads = _likeliest_spreads(gram, pull, design, spreads)
        factors = -_solved(gram, pull, spreads[design.group_of_column])

        moves = design.moves(factors)
        lensed_gaps = posed_gaps + design.turns[0] * moves[0] - design.turns[1] * moves[1]
        unknowns = normal.closing(lensed_gaps)
        gaps = design.seen(lensed_gaps + tiles.design @ unknowns)
        freedom = replace(freedom, strain=float(np.clip(tiles.strain(unknowns), *_STRAIN_RANGE)))
    warps = design.warps(factors) if factors.any() else {}
    return Lenses(warps=warps, gaps=gaps, strain=freedom.strain)


class _Design:
    """How the factors of the lenses move the two ends of each match.

    The unknowns are the k shapes of the first camera, then those of the second, and so on.
    """

    def __init__(self, posed: Posed, matches: Matches, camera: Indices) -> None:
        tiles = np.stack([matches.p_tile, matches.q_tile])
        self.cameras = np.setdiff1d(camera[tiles], [-1])
        self.groups = lens_terms.ALL if len(self.cameras) <= _FEW_CAMERAS else lens_terms.PHYSICAL
        self._boxes = posed.boxes[[np.flatnonzero(camera == k)[0] for k in self.cameras]]
        self._is_mirrored = bool(posed.pose.pose(posed.boxes.mean(1))[1][tiles[0, 0]])
        points = np.stack([matches.p, matches.q])
        self.turns = self.seen(posed.pose.axes(tiles, points)[0]) * (camera[tiles] >= 0)
        self._slot = np.searchsorted(self.cameras, camera[tiles])
        widths = [
            v.shape[1] for v in lens_terms.lens_columns(self.groups, points[0, :0], np.ones(2))
        ]
        self.group_of_column = np.tile(np.arange(len(widths)).repeat(widths), len(self.cameras))
        self._shapes = np.zeros((*tiles.shape, sum(widths)), complex)
        for slot in range(len(self.cameras)):
            own = (self._slot == slot) & (camera[tiles] >= 0)
            self._shapes[own] = self._columns(slot, posed.shares(tiles[own], points[own]))

    @cached_property
    def sizes(self) -> Complexes:
        """The Gram matrix of the shapes over whole tiles, in squared shares of their sides."""
        even, grams = grid(np.ones(2), _SIZE_SAMPLES), []
        for slot, box in enumerate(self._boxes):
            shapes = self._columns(slot, even) / np.ptp(box, axis=0).mean()
            grams.append(shapes.conj().T @ shapes / len(even) / len(self._boxes))
        return block_diag(*grams)

    def seen(self, world: Complexes) -> Complexes:
        """Mirror world vectors if the tiles are, so that a turn leads from tile to world."""
        return world.conj() if self._is_mirrored else world

    def _columns(self, slot: int, shares: Floats) -> Numbers:
        size = np.ptp(self._boxes[slot], axis=0)
        return np.hstack(lens_terms.lens_columns(self.groups, shares, size))

    def _blocks(self) -> Iterator[tuple[Indices, Indices, Complexes]]:
        """Yield the matches of each pair of cameras, their unknowns, and their design."""
        width, (first, second) = self._shapes.shape[2], self._slot
        for a, b in np.unique(self._slot, axis=1).T.tolist():
            rows = np.flatnonzero((first == a) & (second == b))
            p, q = self._shapes[:, rows] * self.turns[:, rows, None]
            slots, block = ([a], p - q) if a == b else ([a, b], np.hstack([p, -q]))
            yield rows, (np.array(slots)[:, None] * width + np.arange(width)).ravel(), block

    def products(
        self, weight: Floats, tiles_weighted: Numbers, gaps: Complexes
    ) -> tuple[Complexes, Complexes, Complexes]:
        """Give ``BᴴWB``, ``AᵀWB`` and ``BᴴW gaps``, where B is this design and A the tiles'."""
        size, by_match = len(self.group_of_column), tiles_weighted.tocsc()  # type: ignore[attr-defined]
        gram, pull = np.zeros((size, size), complex), np.zeros(size, complex)
        coupling = np.zeros((by_match.shape[0], size), complex)
        for rows, columns, block in self._blocks():
            weighted = block.conj().T * weight[rows]
            gram[np.ix_(columns, columns)] += weighted @ block
            pull[columns] += weighted @ gaps[rows]
            coupling[:, columns] += (by_match[:, rows] @ block.view(float)).view(complex)
        return gram, coupling, pull

    def moves(self, factors: Complexes) -> Complexes:
        """Give the ``(2, M)`` moves of the ends, in their tiles' pixels."""
        return (self._shapes * factors.reshape(len(self.cameras), -1)[self._slot]).sum(2)

    def warps(self, factors: Complexes) -> dict[int, DisplacementGrid]:
        """Make the lens of each camera."""
        each, lenses = factors.reshape(len(self.cameras), -1), {}
        for slot, camera in enumerate(self.cameras.tolist()):
            points = splines.control_points(
                lambda shares, k=slot: self._columns(k, shares) @ each[k],  # type: ignore[misc]
                _CELLS,
            )
            lenses[camera] = splines.as_warp(points, self._boxes[slot])
        return lenses


def _solved(gram: Complexes, right: Complexes, spreads: Floats) -> Complexes:
    """Solve under priors of these standard deviations. Where one is 0, so is the unknown."""
    on, solution = spreads > 0, np.zeros_like(right)
    solution[on] = np.linalg.solve(gram[np.ix_(on, on)] + np.diag(spreads[on] ** -2), right[on])
    return solution


def _likeliest_spreads(
    gram: Complexes, pull: Complexes, design: _Design, start: Floats | None
) -> Floats:
    """Raise the evidence one group at a time, given the others (Tipping and Faul, 2003)."""
    spreads = np.zeros(len(design.groups)) if start is None else start.copy()
    group_of_column = design.group_of_column
    physical = len(lens_terms.PHYSICAL)
    for sweep in range(_SWEEPS + 1):
        # In the first sweep, splines must not take what a later physical group would explain.
        for number, group in enumerate(design.groups[: None if sweep else physical]):
            own, spreads[number] = group_of_column == number, 0.0
            others = _solved(gram, gram[:, own], spreads[group_of_column]).conj().T
            strengths, axes = np.linalg.eigh(gram[np.ix_(own, own)] - others @ gram[:, own])
            pulls = abs(axes.conj().T @ (pull[own] - others @ pull)) ** 2
            variances = _SPREADS_PX[:, None] ** 2
            sharpening = 1 + variances * strengths.clip(0)
            gains = (variances * pulls / sharpening / 2 - np.log(sharpening)).sum(1)
            sizes = (axes.conj() * (design.sizes[np.ix_(own, own)] @ axes)).real.sum(0)
            gains[(sizes * variances / sharpening).sum(1) > _MOST_DOUBT**2] = 0
            if gains.max() > group.nats:
                spreads[number] = _SPREADS_PX[gains.argmax()]
    return spreads
