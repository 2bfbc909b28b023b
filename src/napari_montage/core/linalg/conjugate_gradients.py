"""Conjugate gradients for volumes, whose direct factor outgrows memory.

The preconditioner adds two cheap solves. Each section alone, with its neighbours held, is a flat
graph and factorises quickly. What that misses is movement that many sections share, and such
movement is smooth: a small system of splines over x, y and z supplies it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import LinearOperator, cg

from napari_montage.core.arrays import Floats, Indices, Numbers, as_complex, renumbered
from napari_montage.core.errors import MontageError, count
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.tiles import Tiles

from .backends import Backend

_KNOT_TILES, _KNOT_SECTIONS = 3.0, 6.0
"""How far apart the knots of the splines lie: in tiles along x and y, and in sections along z."""
_GAIN = 1e-4
"""One solve shrinks the residual by this factor; `System.step` solves again for what is left."""
_RIDGE_OF_OWN, _RIDGE_OF_GREATEST = 1e-9, 1e-13
"""Splines at the rim cover few tiles, and so depend on each other. These shares of a diagonal
entry, and of the greatest, are added to it to keep their system positive definite."""


def iterative_backend(
    tiles: Tiles, transforms: Transforms, direct: Backend, most_iterations: int
) -> Backend:
    """Make a back end that iterates.

    Parameters
    ----------
    transforms
        Roughly where the tiles lie in the world, with the sections on top of each other.
    direct
        The back end that factorises the two parts of the preconditioner.
    most_iterations
        A solve that needs more raises `MontageError`.
    """
    section = renumbered(tiles.z)
    splines = _splines_over(tiles, transforms, section)
    return Backend("iterative", partial(_TwoLevels, section, splines, direct, most_iterations))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Splines:
    """The n splines over x, y and z that reach each tile, and how the tile follows them.

    Attributes
    ----------
    number : (N, n) array
        Which splines they are, numbered without gaps.
    steps : list of three (N, n) arrays
        A tile's first three unknowns when one spline moves by 1: the value at the tile's centre,
        and the rise along each half side.
    """

    number: Indices
    steps: list[Floats]

    def to_tiles(self, block: int, *, is_complex: bool) -> sparse.csr_array:
        """Give the ``(N · k, splines)`` matrix from a movement of the splines to the unknowns."""
        # The second unknown of a similarity is no rise, so there the splines move centres alone.
        followed = self.steps[:1] if is_complex else self.steps[:block]
        tiles, reaching = self.number.shape
        values = np.zeros((tiles, block, reaching))
        for unknown, step in enumerate(followed):
            values[:, unknown] = step
        row_starts = np.arange(tiles * block + 1) * reaching
        return sparse.csr_array((values.ravel(), self.number.repeat(block, 0).ravel(), row_starts))


def _splines_along(at: Floats, degree: int) -> tuple[Indices, Floats, Floats]:
    """List the B-splines with whole knots that reach each of ``(N,)`` places on a line.

    Returns their numbers, values and slopes, each ``(N, degree + 1)``.
    """
    from_start = at - at.min()
    cell = np.floor(from_start)
    spline = BSpline.basis_element(np.arange(degree + 2.0))
    within = (from_start - cell)[:, None] + np.arange(degree, -1, -1)
    number = cell.astype(np.intp)[:, None] + np.arange(degree + 1)
    return number, spline(within), spline(within, 1)


def _splines_over(tiles: Tiles, transforms: Transforms, section: Indices) -> _Splines:
    """Multiply quadratic splines along the world's x and y by linear ones along z."""
    spacing = _KNOT_TILES * 2 * float(np.median(tiles.halves))
    at = as_complex(transforms.apply_each(tiles.centres)) / spacing
    i, x, x_slope = _splines_along(at.real, 2)
    j, y, y_slope = _splines_along(at.imag, 2)
    k, z, _ = _splines_along(section / _KNOT_SECTIONS, 1)

    def times_z(along_x: Floats, along_y: Floats) -> Floats:
        return np.einsum("nk,ni,nj->nkij", z, along_x, along_y).reshape(len(tiles), -1)

    knots = (k[:, :, None, None], i[:, None, :, None], j[:, None, None, :])
    number = np.ravel_multi_index(knots, (k.max() + 1, i.max() + 1, j.max() + 1))
    axes = np.column_stack(transforms.axes(np.arange(len(tiles)), tiles.centres))
    half_sides = axes * tiles.halves / spacing
    # The dot product of two vectors is the real part of one times the conjugate of the other.
    mirrored_slope = times_z(x_slope, y) - 1j * times_z(x, y_slope)
    rises = [(side[:, None] * mirrored_slope).real for side in half_sides.T]
    return _Splines(
        number=renumbered(number).reshape(len(tiles), -1), steps=[times_z(x, y), *rises]
    )


class _TwoLevels:
    """A `Factor` that iterates. What it factorises is the two parts of its preconditioner."""

    def __init__(  # noqa: PLR0917 - The first four are bound, and a `Backend` adds the rest.
        self,
        section: Indices,
        splines: _Splines,
        direct: Backend,
        most_iterations: int,
        matrix: sparse.csc_matrix,
        block: int,
    ) -> None:
        self._matrix, self._direct, self._most = matrix, direct, most_iterations
        of_unknown = section.astype(np.int32).repeat(block)
        self._within = of_unknown[matrix.indices] == of_unknown.repeat(np.diff(matrix.indptr))
        """Masks the entries whose row and column are of one section."""
        in_column = np.add.reduceat(self._within, matrix.indptr[:-1], dtype=int)
        starts = np.append(0, np.cumsum(in_column)).astype(np.int32)
        apart = (matrix.data[self._within], matrix.indices[self._within], starts)
        self._sections = direct.analyse(sparse.csc_matrix(apart, matrix.shape), block)
        self._to_tiles = splines.to_tiles(block, is_complex=np.iscomplexobj(matrix.data))

    def factorise(self, data: Numbers) -> None:
        """Take new values, and factorise the sections and the system of the splines."""
        self._matrix.data = data
        self._sections.factorise(data[self._within])
        # A held tile's row has only its diagonal, and must not hold the splines around it.
        free = np.add.reduceat(data != 0, self._matrix.indptr[:-1], dtype=np.int32) > 1
        self._to_free = sparse.diags_array(free.astype(float)) @ self._to_tiles
        # This is Uᵀ K U. Transposing K makes it CSR like U, so that it need not be converted.
        coarse = (self._to_free.T.tocsr() @ (self._matrix.T @ self._to_free)).T
        diagonal = coarse.diagonal().real
        ridge = _RIDGE_OF_OWN * diagonal + _RIDGE_OF_GREATEST * (diagonal.max() or 1.0)
        coarse = sparse.csc_matrix((coarse + coarse.conj().T) / 2 + sparse.diags_array(ridge))
        coarse.sort_indices()
        self._coarse = self._direct.analyse(coarse, 1)
        self._coarse.factorise(coarse.data)

    def solve(self, rhs: Numbers) -> Numbers:
        """Solve all columns as one vector: they share the matrix, and so its spectrum."""

        def times(vector: Numbers) -> Numbers:
            return (self._matrix @ vector.reshape(rhs.shape)).ravel()

        def precondition(vector: Numbers) -> Numbers:
            columns = vector.reshape(rhs.shape)
            shared = self._to_free @ self._coarse.solve(self._to_free.T @ columns)
            return (shared + self._sections.solve(columns)).ravel()

        shape = (rhs.size, rhs.size)
        found, unfinished = cg(
            LinearOperator(shape, times, dtype=rhs.dtype),
            rhs.ravel(),
            rtol=_GAIN,
            maxiter=self._most,
            M=LinearOperator(shape, precondition, dtype=rhs.dtype),
        )
        if unfinished:
            reached = np.linalg.norm(times(found) - rhs.ravel()) / np.linalg.norm(rhs)
            raise MontageError(
                f"The iterative solve has not converged: after {count(self._most, 'iteration')} "
                f"its precision is {reached:.1e}. Allow more iterations, raise lambda, or choose "
                "the direct solver."
            )
        return found.reshape(rhs.shape)
