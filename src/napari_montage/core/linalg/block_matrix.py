"""Sparse Hermitian matrices with a k × k block for each tile, and two for each pair of tiles.

Every least-squares problem on the tile graph has this form. A pair's equations involve only the
unknowns of its two tiles, so the pair adds one 2k × 2k matrix to the normal equations::

                p tile    q tile
    p tile   [   own      between ]
    q tile   [ betweenᴴ     own   ]

Where the blocks lie depends on the pairs alone. So a `SparsityPattern` is analysed once, and
makes a `BlockMatrix` for every λ and every set of weights.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from napari_montage.core.arrays import Floats, Indices, Mask, Numbers, as_complex, as_points
from napari_montage.core.errors import MontageError

from .backends import GAIN, Analyse, Backend, Factor, cholmod_order, is_flat


class SparsityPattern:
    """Makes linear systems with a block of unknowns for each tile, coupled by pairs.

    Unused pairs stay in the pattern as zeros and held tiles as identity rows, so rejecting a
    pair or freezing a tile needs no new analysis.

    Parameters
    ----------
    tiles
        N, the number of tiles.
    pairs : (P, 2) array
        The p tile and the q tile of each pair. No pair stands twice.
    """

    def __init__(self, tiles: int, pairs: Indices, backend: Backend) -> None:
        self.tiles, self.pairs, self.backend = tiles, pairs, backend
        self._layouts: dict[int, _CscLayout] = {}
        self._factors: dict[tuple[int, bool], _SharedFactor] = {}

    def fits(self, tiles: int, pairs: Indices, backend: Backend) -> bool:
        """Say whether this pattern can serve another solve."""
        return (tiles, backend) == (self.tiles, self.backend) and np.array_equal(pairs, self.pairs)

    @cached_property
    def _ordering(self) -> tuple[Indices, Analyse]:
        """The order of the tiles in the matrices, and what analyses a matrix in that order."""
        backend = self.backend
        if backend.analyse_ordered is not None and is_flat(self.tiles, len(self.pairs)):
            return cholmod_order(self.tiles, self.pairs), backend.analyse_ordered
        return np.arange(self.tiles), backend.analyse

    def analyse(self, block: int, *, is_complex: bool) -> tuple[_CscLayout, _SharedFactor]:
        """Lay out and order the matrix for k = ``block`` unknowns a tile, unless that is done."""
        order, analyse = self._ordering
        if block not in self._layouts:
            self._layouts[block] = _CscLayout(order, self.pairs, block)
        layout = self._layouts[block]
        if (block, is_complex) not in self._factors:
            ones = np.ones(len(layout.indices), complex if is_complex else float)
            factor = analyse(layout.csc(ones), block)
            self._factors[block, is_complex] = _SharedFactor(factor)
        return layout, self._factors[block, is_complex]

    def assemble(self, blocks: Numbers, held: Mask, pairs: Indices | None = None) -> BlockMatrix:
        """Add up the matrices of pairs.

        Parameters
        ----------
        blocks : (E, 2k, 2k) array
            Hermitian, over the unknowns of the p tile and then of the q tile.
        held : (N,) array
            The tiles whose unknowns are eliminated, and so stay zero.
        pairs : (E,) array, optional
            The pair of each block; several may share one. By default block e belongs to pair e.
        """
        k = blocks.shape[1] // 2
        layout, factor = self.analyse(k, is_complex=np.iscomplexobj(blocks))
        data = np.zeros(len(layout.indices), blocks.dtype)

        p_tile, q_tile = self._ends(pairs).T
        own = _sums(p_tile, blocks[:, :k, :k], self.tiles)
        own += _sums(q_tile, blocks[:, k:, k:], self.tiles)
        data[layout.own] = own
        if np.iscomplexobj(data):  # CHOLMOD insists on a diagonal that is real to the last bit.
            data.imag[layout.diagonal] = 0

        between = blocks[:, :k, k:]
        if pairs is not None:
            between = _sums(pairs, between, len(self.pairs))
        between = np.ascontiguousarray(between)
        data[layout.above] = between
        data[layout.below] = between.conj()

        if held.any():
            layout.eliminate(data, held)
        return BlockMatrix(_layout=layout, _factor=factor, _data=data, held=held)

    def gather(self, halves: Numbers, pairs: Indices | None = None) -> Numbers:
        """Add up ``(E, 2k)`` right-hand sides as `assemble` does matrices, giving ``(N, k)``."""
        k = halves.shape[1] // 2
        return _sums(self._ends(pairs).ravel(), halves.reshape(-1, k), self.tiles)

    def _ends(self, pairs: Indices | None) -> Indices:
        return self.pairs if pairs is None else self.pairs.take(pairs, axis=0)


def _sums(labels: Indices, values: Numbers, length: int) -> Numbers:
    """Add up the ``(E, ...)`` arrays that share a label, giving ``(length, ...)``."""
    rows, shape = len(labels), values.shape[1:]
    members = sparse.csc_array((np.ones(rows), labels, np.arange(rows + 1)), (length, rows))
    return (members @ values.reshape(rows, math.prod(shape))).reshape(length, *shape)


class _CscLayout:
    """Where each entry of each block lies in the data of a compressed sparse column matrix.

    Attributes
    ----------
    order, position : (N,) arrays
        The tile at each position in the matrix, and the position of each tile.
    own : (N, k, k) array
        The places in the data of the blocks on the diagonal.
    above, below : (P, k, k) arrays
        Those of each pair's blocks: in the p tile's rows and, transposed, in the q tile's.
    diagonal : (N, k) array
        Those of the diagonal itself.
    indices, indptr
        As SciPy names them.
    """

    def __init__(self, order: Indices, pairs: Indices, block: int) -> None:
        self.block, self.order, self.position = block, order, _inverse(order)
        tiles, every, (p_tile, q_tile) = len(order), self.position, self.position[pairs].T
        block_row = np.concatenate([every, p_tile, q_tile])
        block_column = np.concatenate([every, q_tile, p_tile])

        # Count in blocks first: those in each column, in the columns to its left, and above each.
        height = np.bincount(block_column, minlength=tiles)
        to_the_left = (np.cumsum(height) - height)[block_column]
        overhead = _inverse(np.argsort(block_column * tiles + block_row)) - to_the_left

        # Entry (i, j) of a block lies i places, and j whole columns, after the block's first.
        first = to_the_left * block * block + overhead * block
        column_length = height[block_column] * block
        places = np.empty((len(first), block, block), np.int32)
        self.indices = np.empty(places.size, np.int32)
        for i, j in np.ndindex(block, block):
            place = first + i + j * column_length
            self.indices[place] = block_row * block + i
            places[: tiles + len(pairs), i, j] = place[: tiles + len(pairs)]
            places[tiles + len(pairs) :, j, i] = place[tiles + len(pairs) :]

        self.own, self.above, self.below = np.split(places, [tiles, tiles + len(pairs)])
        self.diagonal = self.own.diagonal(axis1=1, axis2=2).copy()
        self.indptr = np.append(0, np.cumsum((height * block).repeat(block))).astype(np.int32)

    def csc(self, data: Numbers) -> sparse.csc_matrix:
        """Wrap values as a SciPy matrix, without a copy."""
        size = len(self.indptr) - 1
        return sparse.csc_matrix((data, self.indices, self.indptr), shape=(size, size))

    def eliminate(self, data: Numbers, held: Mask) -> None:
        """Leave only the diagonal in the rows and columns of held tiles, in place."""
        is_held = held[self.order].repeat(self.block)
        in_held_row, in_held_column = is_held[self.indices], is_held.repeat(np.diff(self.indptr))
        data[in_held_row | in_held_column] = 0
        # Any value would do; one like the others keeps CHOLMOD from warning of the condition.
        data[self.diagonal[held]] = data[self.diagonal].real.max() or 1.0


def _inverse(order: Indices) -> Indices:
    """Give the place that each number has in a permutation."""
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places


class _SharedFactor:
    """The one factor with which all matrices of a pattern take turns, to save memory."""

    def __init__(self, factor: Factor) -> None:
        self._factor = factor
        self._factorised: Numbers | None = None

    def solve(self, data: Numbers, columns: Numbers, gain: float) -> Numbers:
        """Solve with a matrix's values, factorising them unless they were the last to be used."""
        if self._factorised is not data:
            self._factorised = None  # A failure leaves the factor holding neither.
            self._factor.factorise(data)
            self._factorised = data
        found = self._factor.solve(columns, gain)
        if not np.isfinite(found).all():
            raise np.linalg.LinAlgError
        return found


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockMatrix:
    """A Hermitian matrix on a `SparsityPattern`. Its vectors are ``(N, k)``, real or complex."""

    _layout: _CscLayout
    _factor: _SharedFactor
    _data: Numbers
    held: Mask

    @property
    def diagonal(self) -> Floats:
        """The ``(N, k)`` diagonal."""
        return self._data[self._layout.diagonal].real

    def plus(self, diagonal: Floats) -> BlockMatrix:
        """Make a copy with ``(N, k)`` values added to the diagonal."""
        data = self._data.copy()
        data[self._layout.diagonal] += diagonal
        return BlockMatrix(_layout=self._layout, _factor=self._factor, _data=data, held=self.held)

    def times(self, vector: Numbers) -> Numbers:
        """Multiply an ``(N, k)`` vector."""
        layout = self._layout
        matrix, flat = layout.csc(self._data), vector.take(layout.order, axis=0).ravel()
        if np.iscomplexobj(vector) and not np.iscomplexobj(self._data):
            # Given both at once, SciPy would make a complex copy of the matrix.
            product = matrix @ flat.real + 1j * (matrix @ flat.imag)
        else:
            product = matrix @ flat
        return product.reshape(vector.shape).take(layout.position, axis=0)

    def solve(self, rhs: Numbers, gain: float = GAIN) -> Numbers:
        """Solve for an ``(N, k)`` vector, or for ``(N, k, n)`` at once. Held tiles get zero.

        A real matrix solves x and y, the real and imaginary parts, as two right-hand sides.
        ``gain`` is the `precision` at which a back end that iterates may stop.
        """
        unknowns = self._layout.diagonal.size
        ordered = rhs.take(self._layout.order, axis=0)
        ordered[self._layout.position[self.held]] = 0
        columns = ordered.reshape(unknowns, -1)
        x_and_y_apart = np.iscomplexobj(rhs) and not np.iscomplexobj(self._data)
        columns = as_points(columns) if x_and_y_apart else columns.astype(self._data.dtype)
        try:
            found = self._factor.solve(self._data, columns.reshape(unknowns, -1), gain)
        except np.linalg.LinAlgError:
            raise MontageError(
                "The matches do not determine the transforms. Raise lambda, choose a simpler "
                "model, or check for weights that differ by many orders of magnitude."
            ) from None
        if x_and_y_apart:
            found = as_complex(found.reshape(columns.shape))
        return found.reshape(rhs.shape).take(self._layout.position, axis=0)

    def precision(self, solution: Numbers, rhs: Numbers) -> float:
        """Measure ``‖Kx − b‖ / ‖b‖`` over the free tiles, where K is this matrix."""
        size = self.norm(rhs)
        return self.norm(self.times(solution) - rhs) / size if size else 0.0

    def norm(self, vector: Numbers) -> float:
        """Measure the length of an ``(N, k)`` vector over the free tiles."""
        free = vector.compress(~self.held, axis=0)
        return float(np.sqrt((free.real**2 + free.imag**2).sum()))
