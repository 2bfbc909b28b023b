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
from scipy.linalg.blas import zherk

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
_SETTLED_SHARE, _SETTLED_MOVE_PX = 0.2, 0.5
"""No further round is needed once nine tenths of the gaps change by less than this share of their
size, the strain does, and the lenses move no match by more than so many pixels."""
_SPREADS_PX = np.geomspace(0.01, 100, 33)
"""The standard deviations that are tried for the factors of a group."""
_MOST_DOUBT, _SIZE_SAMPLES = 3e-4, 24
"""A group may be unsure over the tile by this share of a side, on a grid of so many points. A
shape that the seams hardly see, as under padding, could else bend the tile far for a trifle."""
_STRAIN_RANGE = (2e-3, 0.05)
"""Tiles are never taken to be more rigid, or more supple."""

_Round = tuple[Complexes, Complexes, float]
"""The gaps, how the lenses move the ends of the matches, and the strain."""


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
    design = _Design(posed, matches, camera)
    for _ in range(_ROUNDS):
        before = gaps, moves, freedom.strain
        weight, at = robust_weights(matches.weight, gaps), agreeing(posed, matches, gaps)
        design.move_second_ends(at.q)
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
        if _has_settled(before, (gaps, moves, freedom.strain)):
            break
    warps = design.warps(factors) if factors.any() else {}
    return Lenses(warps=warps, gaps=gaps, strain=freedom.strain)


def _has_settled(before: _Round, after: _Round) -> bool:
    (old_gaps, old_moves, old_strain), (gaps, moves, strain) = before, after
    return bool(
        np.quantile(abs(gaps - old_gaps), 0.9) < _SETTLED_SHARE * np.quantile(abs(gaps), 0.9)
        and abs(moves - old_moves).max() < _SETTLED_MOVE_PX
        and abs(strain - old_strain) < _SETTLED_SHARE * strain
    )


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
        widths = lens_terms.widths(self.groups)
        self.group_of_column = np.tile(np.arange(len(widths)).repeat(widths), len(self.cameras))
        self._posed, self._tiles = posed, tiles
        self._shapes = [self._shapes_at(0, matches.p)]

    def move_second_ends(self, q: Floats) -> None:
        """Evaluate the shapes at these ``(M, 2)`` q ends. That must be done before any use."""
        self._shapes[1:] = [self._shapes_at(1, q)]

    def _shapes_at(self, end: int, points: Floats) -> Complexes:
        """Give the ``(M, k)`` shapes at one end. Without a lens, they are zero."""
        shares, has_lens = self._posed.shares(self._tiles[end], points), self.turns[end] != 0
        if len(self.cameras) == 1 and has_lens.all():
            return self._columns(0, shares)
        shapes = np.zeros((len(points), sum(lens_terms.widths(self.groups))), complex)
        for slot in range(len(self.cameras)):
            own = (self._slot[end] == slot) & has_lens
            shapes[own] = self._columns(slot, shares[own])
        return shapes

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

    def _columns(self, slot: int, shares: Floats) -> Complexes:
        size = np.ptp(self._boxes[slot], axis=0)
        return lens_terms.lens_columns(self.groups, shares, size)

    def _blocks(self) -> Iterator[tuple[Indices, Indices, Complexes]]:
        """Yield the matches of each pair of cameras, their unknowns, and their design."""
        width, (first, second) = self._shapes[0].shape[1], self._slot
        for a, b in np.unique(self._slot, axis=1).T.tolist():
            rows = np.flatnonzero((first == a) & (second == b))
            p, q = (shapes[rows] for shapes in self._shapes)
            p *= self.turns[0, rows, None]
            q *= -self.turns[1, rows, None]
            slots, block = ([a], np.add(p, q, out=p)) if a == b else ([a, b], np.hstack([p, q]))
            yield rows, (np.array(slots)[:, None] * width + np.arange(width)).ravel(), block

    def products(
        self, weight: Floats, tiles_weighted: Numbers, gaps: Complexes
    ) -> tuple[Complexes, Complexes, Complexes]:
        """Give ``BᴴWB``, ``AᵀWB`` and ``BᴴW gaps``, where B is this design and A the tiles'."""
        size, by_match = len(self.group_of_column), tiles_weighted.tocsc()  # type: ignore[attr-defined]
        gram, pull = np.zeros((size, size), complex), np.zeros(size, complex)
        coupling = np.zeros((by_match.shape[0], size), complex)
        for rows, columns, block in self._blocks():
            coupling[:, columns] += (by_match[:, rows] @ block.view(float)).view(complex)
            pull[columns] += ((weight[rows] * gaps[rows]).conj() @ block).conj()
            block *= np.sqrt(weight[rows, None])
            upper = zherk(1.0, block.T).conj()
            gram[np.ix_(columns, columns)] += upper + np.triu(upper, 1).conj().T
        return gram, coupling, pull

    def moves(self, factors: Complexes) -> Complexes:
        """Give the ``(2, M)`` moves of the ends, in their tiles' pixels."""
        each, rows = factors.reshape(len(self.cameras), -1), np.arange(self._slot.shape[1])
        return np.stack(
            [(v @ each.T)[rows, k] for v, k in zip(self._shapes, self._slot, strict=True)]
        )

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
