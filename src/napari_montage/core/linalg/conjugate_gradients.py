"""Conjugate gradients for volumes, whose direct factor outgrows memory.

The preconditioner is made of cheap solves. Each section alone, with its neighbours held, is a flat
graph and factorises quickly, so a sweep solves one section after another (block Gauss-Seidel).
What that misses is movement that many sections share, and such movement is smooth: a small system
of `Splines` supplies it. A sweep back follows, which makes the whole symmetric.

Vectors are ``(c, n)`` here: a row of n unknowns for each of c right-hand sides.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from napari_montage.core.arrays import Indices, Mask, Numbers, renumbered, starts_run
from napari_montage.core.errors import MontageError, count
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.tiles import Tiles

from .backends import GAIN, Backend
from .splines import Splines

_LEAST_THREADED = 1_000_000
"""A product with so many entries takes a millisecond, which is ten times the start of a thread."""
_RIDGE_OF_OWN, _RIDGE_OF_GREATEST = 1e-9, 1e-13
"""Splines at the rim cover few tiles, and so depend on each other. These shares of a diagonal
entry, and of the greatest, are added to it to keep their system positive definite."""


def iterative_backend(
    tiles: Tiles, transforms: Transforms, direct: Backend, most_iterations: int
) -> Backend:
    """Make a back end that iterates.

    Parameters
    ----------
    tiles
        Those of a section should follow each other, since only such are solved together.
    transforms
        Roughly where the tiles lie in the world, with the sections on top of each other.
    direct
        The back end that factorises the parts of the preconditioner.
    most_iterations
        A solve that needs more raises `MontageError`.
    """
    bounds = np.append(np.flatnonzero(starts_run(renumbered(tiles.z))), len(tiles))
    splines = Splines.over(tiles, transforms)
    return Backend("iterative", partial(_TwoLevels, bounds, splines, direct, most_iterations))


def _times(matrix: sparse.csr_array | sparse.csc_array, vectors: Numbers) -> Numbers:
    """Multiply each vector by itself. For a few, SciPy is twice as fast at that as at all."""
    return np.array([matrix @ vector for vector in vectors])


def _times_at_once(matrix: sparse.csr_array | sparse.csc_array, vectors: Numbers) -> Numbers:
    """Do the same with a thread for x and one for y, if the matrix is large enough to repay it."""
    if matrix.nnz < _LEAST_THREADED:
        return _times(matrix, vectors)
    with ThreadPoolExecutor(1) as other_core:
        others = other_core.submit(_times, matrix, vectors[1:])
        return np.array([matrix @ vectors[0], *others.result()])


class _Section:
    """The rows of one section in a Hermitian matrix.

    Attributes
    ----------
    rows
        Its unknowns.
    earlier, later
        Its rows, with only the columns of the sections before it, and of those after it.
    """

    def __init__(self, matrix: sparse.csc_matrix, rows: slice, direct: Backend, block: int) -> None:
        self.rows = rows
        starts = matrix.indptr[rows.start : rows.stop + 1]
        self._entries = slice(starts[0], starts[-1])
        data, columns = matrix.data[self._entries], matrix.indices[self._entries]
        self._is_earlier, self._is_later = columns < rows.start, columns >= rows.stop
        self._is_own = ~(self._is_earlier | self._is_later)

        def part(mask: Mask) -> sparse.csr_array:
            own_starts = np.searchsorted(np.flatnonzero(mask), starts - starts[0]).astype(np.int32)
            shape = len(starts) - 1, matrix.shape[1]
            return sparse.csr_array((data[mask], columns[mask], own_starts), shape)

        self.earlier, self.later, own = map(part, (self._is_earlier, self._is_later, self._is_own))
        square = sparse.csc_matrix((own.data, own.indices - np.int32(rows.start), own.indptr))
        self._factor = direct.analyse(square, block)

    def factorise(self, data: Numbers) -> None:
        """Take the values of the whole matrix. These lie by columns, the conjugates of rows."""
        values = data[self._entries]
        self.earlier.data = values[self._is_earlier].conj()
        self.later.data = values[self._is_later].conj()
        self._factor.factorise(values[self._is_own])

    def solve(self, rhs: Numbers) -> Numbers:
        """Solve for its own unknowns, with all others at zero."""
        return self._factor.solve(rhs.T).T


class _TwoLevels:
    """A `Factor` that iterates. What it factorises is the parts of its preconditioner."""

    def __init__(  # noqa: PLR0917 - The first four are bound, and a `Backend` adds the rest.
        self,
        bounds: Indices,
        splines: Splines,
        direct: Backend,
        most_iterations: int,
        matrix: sparse.csc_matrix,
        block: int,
    ) -> None:
        self._matrix, self._direct, self._most = matrix, direct, most_iterations
        self._sections = [
            _Section(matrix, slice(start, stop), direct, block)
            for start, stop in pairwise((bounds * block).tolist())
        ]
        self._coarse_pattern = b"", b""
        self._to_sections = splines.to_sections
        self._to_tiles = splines.to_tiles(block, is_complex=np.iscomplexobj(matrix.data))

    def factorise(self, data: Numbers) -> None:
        """Take new values, and factorise the sections and the system of the splines."""
        self._matrix.data = data
        for section in self._sections:
            section.factorise(data)
        coarse = self._on_splines()
        diagonal = coarse.diagonal().real
        ridge = _RIDGE_OF_OWN * diagonal + _RIDGE_OF_GREATEST * (diagonal.max() or 1.0)
        coarse = sparse.csc_matrix((coarse + coarse.conj().T) / 2 + sparse.diags_array(ridge))
        coarse.sort_indices()
        if (pattern := (coarse.indptr.tobytes(), coarse.indices.tobytes())) != self._coarse_pattern:
            self._coarse, self._coarse_pattern = self._direct.analyse(coarse, 1), pattern
        self._coarse.factorise(coarse.data)

    def _on_splines(self) -> sparse.csc_array:
        """Give ``Uᵀ K U``, where U leads from the splines to the unknowns of the free tiles."""
        block, to_tiles = self._to_tiles.blocksize[0], self._to_tiles.copy()
        # A held tile's rows have only their diagonal, and must not hold the splines around it.
        starts = self._matrix.indptr[:-1:block]
        is_free = np.add.reduceat(self._matrix.data != 0, starts, dtype=np.int32) > block
        to_tiles.data *= is_free.repeat(np.diff(to_tiles.indptr))[:, None, None]
        self._to_free = to_tiles.tocsr()
        # Products of whole blocks are the quickest. K's transpose is made so without sorting.
        by_section = to_tiles.T @ (self._matrix.T.tobsr((block, block)) @ to_tiles)
        return (self._to_sections.T.tocsr() @ (by_section.tocsr() @ self._to_sections)).T

    def solve(self, rhs: Numbers, gain: float = GAIN) -> Numbers:
        """Solve all columns as one vector: they share the matrix, and so its spectrum."""
        wanted, shape = rhs.T.ravel(), rhs.T.shape

        def times(vector: Numbers) -> Numbers:
            return _times_at_once(self._matrix, vector.reshape(shape)).ravel()

        def precondition(vector: Numbers) -> Numbers:
            return self._estimate(vector.reshape(shape)).ravel()

        found, unfinished = cg(
            LinearOperator((rhs.size, rhs.size), times, dtype=rhs.dtype),
            wanted,
            rtol=gain,
            maxiter=self._most,
            M=LinearOperator((rhs.size, rhs.size), precondition, dtype=rhs.dtype),
        )
        if unfinished:
            reached = np.linalg.norm(times(found) - wanted) / np.linalg.norm(wanted)
            raise MontageError(
                f"The iterative solve has not converged: after {count(self._most, 'iteration')} "
                f"its precision is {reached:.1e}. Allow more iterations, raise lambda, or choose "
                "the direct solver."
            )
        return found.reshape(shape).T

    def _estimate(self, rhs: Numbers) -> Numbers:
        """Solve roughly: sweep the sections, move the splines, and sweep back."""
        found = np.zeros_like(rhs)
        for each in self._sections:
            found[:, each.rows] = each.solve(rhs[:, each.rows] - _times(each.earlier, found))
        # Each section was solved before the later ones moved, so their pull is all that is left.
        left = -np.hstack([_times(each.later, found) for each in self._sections])
        on_splines = _times(self._to_sections.T, _times_at_once(self._to_free.T, left))
        moved = self._coarse.solve(on_splines.T).T
        found += _times_at_once(self._to_free, _times(self._to_sections, moved))
        for each in reversed(self._sections):
            pull = _times(each.earlier, found) + _times(each.later, found)
            found[:, each.rows] = each.solve(rhs[:, each.rows] - pull)
        return found
