"""The sparsity pattern of a tile graph, analysed once for every λ and every set of weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from napari_montage.core.arrays import Floats, Indices, Mask, Numbers, as_complex, as_points, sum_by
from napari_montage.core.errors import MontageError

from .backends import Backend, Factor


class Pattern:
    """Makes linear systems with a block of unknowns for each tile, coupled by pairs.

    Unused pairs stay in the pattern as zeros and held tiles as identity rows, so rejecting a
    pair or freezing a tile needs no new analysis.
    """

    def __init__(self, tiles: int, pairs: Indices, backend: Backend) -> None:
        self.tiles, self.pairs, self.backend = tiles, pairs, backend
        self._layouts: dict[int, _Layout] = {}
        self._factors: dict[tuple[int, bool], _Slot] = {}

    def fits(self, tiles: int, pairs: Indices, backend: Backend) -> bool:
        """Say whether this pattern can serve another solve."""
        return (tiles, backend) == (self.tiles, self.backend) and np.array_equal(pairs, self.pairs)

    def analyse(self, block: int, is_complex: bool = False) -> tuple[_Layout, _Slot]:
        """Lay out and order the matrix for one size of block, unless that has been done."""
        if block not in self._layouts:
            self._layouts[block] = _Layout(self.tiles, self.pairs, block)
        layout = self._layouts[block]
        if (block, is_complex) not in self._factors:
            ones = np.ones(len(layout.indices), complex if is_complex else float)
            self._factors[block, is_complex] = _Slot(self.backend.analyse(layout.csc(ones), block))
        return layout, self._factors[block, is_complex]

    def assemble(self, blocks: Numbers, held: Mask, pairs: Indices | None = None) -> Matrix:
        """Add up ``(E, 2k, 2k)`` blocks over the unknowns of the p tile, then the q tile.

        Block e belongs to pair e, or to ``pairs[e]``. Held tiles are eliminated.
        """
        layout, slot = self.analyse(blocks.shape[1] // 2, np.iscomplexobj(blocks))
        k, tiles, number = layout.block, self.tiles, len(self.pairs)
        which = np.arange(number) if pairs is None else pairs
        data = np.zeros(len(layout.indices), blocks.dtype)
        ends = self.pairs[which].T
        for i, j in np.ndindex(k, k):
            own = sum_by(ends, np.stack([blocks[:, i, j], blocks[:, k + i, k + j]]), tiles)
            data[layout.places[:tiles, i, j]] = own if i != j else own.real  # CHOLMOD insists.
        between = blocks[:, :k, k:]
        if pairs is not None:
            between = sum_by(which[:, None] * k * k + np.arange(k * k), between, number * k * k)
        between = between.reshape(number, k, k)
        data[layout.places[tiles : tiles + number]] = between
        data[layout.places[tiles + number :]] = between.conj().transpose(0, 2, 1)
        if held.any():
            gone = held.repeat(layout.block)
            data[gone[layout.indices] | gone.repeat(np.diff(layout.indptr))] = 0
            # Any value would do; one like the others keeps CHOLMOD from warning of the condition.
            data[layout.diagonal[held]] = data[layout.diagonal].real.max() or 1.0
        return Matrix(layout, slot, data, held)

    def gather(self, halves: Numbers, pairs: Indices | None = None) -> Numbers:
        """Add up ``(E, 2k)`` right-hand sides likewise, giving ``(N, k)``."""
        block = halves.shape[1] // 2
        ends = self.pairs if pairs is None else self.pairs[pairs]
        unknowns = ends[:, :, None] * block + np.arange(block)
        return sum_by(unknowns, halves, self.tiles * block).reshape(self.tiles, block)


class _Layout:
    """Where each entry of each block lies in the data of a CSC matrix."""

    def __init__(self, tiles: int, pairs: Indices, block: int) -> None:
        own, (a, b) = np.arange(tiles), pairs.T
        rows, columns = np.concatenate([own, a, b]), np.concatenate([own, b, a])
        order = np.argsort(columns * tiles + rows)
        height = np.bincount(columns, minlength=tiles)
        before = np.cumsum(height) - height
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order))
        i = np.arange(block, dtype=np.int32)
        corner = ((before[columns] * block + rank - before[columns]) * block).astype(np.int32)
        stride = (height[columns] * block).astype(np.int32)
        self.block = block
        self.places = corner[:, None, None] + i[:, None] + i * stride[:, None, None]
        """For the diagonal blocks, then those above, then those below: ``(N + 2P, k, k)``."""
        self.diagonal = self.places[:tiles, i, i]
        self.indptr = np.append(0, np.cumsum((height * block).repeat(block))).astype(np.int32)
        self.indices = np.empty(self.places.size, np.int32)
        self.indices[self.places] = (rows[:, None] * block + i)[:, :, None]

    def csc(self, data: Numbers) -> sparse.csc_matrix:
        size = len(self.indptr) - 1
        return sparse.csc_matrix((data, self.indices, self.indptr), shape=(size, size))


@dataclass
class _Slot:
    """A factor, and the values that it holds now. Matrices of one pattern take turns with it."""

    factor: Factor
    data: Numbers | None = None


@dataclass(frozen=True, eq=False)
class Matrix:
    """A Hermitian matrix on a pattern. Vectors are ``(N, k)`` or ``(N, k, columns)``."""

    _layout: _Layout
    _slot: _Slot
    _data: Numbers
    held: Mask

    @property
    def diagonal(self) -> Floats:
        """The ``(N, k)`` diagonal."""
        return self._data[self._layout.diagonal].real

    def plus(self, diagonal: Floats) -> Matrix:
        """Add to the diagonal."""
        data = self._data.copy()
        data[self._layout.diagonal] += diagonal
        return Matrix(self._layout, self._slot, data, self.held)

    def times(self, vector: Numbers) -> Numbers:
        """Multiply."""
        return (self._layout.csc(self._data) @ vector.ravel()).reshape(vector.shape)

    def solve(self, rhs: Numbers) -> Numbers:
        """Solve; held tiles get zero. A real matrix solves x and y as two right-hand sides."""
        columns = np.where(self.held[:, None], 0, rhs.reshape(len(rhs), -1))
        columns = columns.reshape(self._layout.diagonal.size, -1)
        split = np.iscomplexobj(rhs) and not np.iscomplexobj(self._data)
        columns = as_points(columns) if split else columns.astype(self._data.dtype)
        try:
            if self._slot.data is not self._data:
                self._slot.data = None
                self._slot.factor.factorise(self._data)
                self._slot.data = self._data
            found = self._slot.factor.solve(columns.reshape(len(columns), -1))
            if not np.isfinite(found).all():
                raise np.linalg.LinAlgError
        except np.linalg.LinAlgError:
            raise MontageError(
                "The matches do not determine the transforms. Raise lambda, choose a simpler "
                "model, or check for weights that differ by many orders of magnitude."
            ) from None
        return (as_complex(found.reshape(columns.shape)) if split else found).reshape(rhs.shape)

    def precision(self, solution: Numbers, rhs: Numbers) -> float:
        """Measure ``‖Kx − b‖ / ‖b‖`` over the free tiles."""
        miss, size = (abs(v[~self.held]) ** 2 for v in (self.times(solution) - rhs, rhs))
        return float(np.sqrt(miss.sum() / size.sum())) if size.any() else 0.0
