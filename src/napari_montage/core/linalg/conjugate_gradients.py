"""Conjugate gradients for volumes, whose direct factor outgrows memory.

The preconditioner adds two cheap solves. Each section alone, with its neighbours held, is a flat
graph and factorises quickly. What that misses is movement that many sections share, and such
movement is smooth: a small system of splines over x, y and z supplies it.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import LinearOperator, cg

from napari_montage.core.arrays import Floats, Indices, Numbers, as_complex
from napari_montage.core.errors import MontageError, count
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.tiles import Tiles

from .backends import Backend

_KNOT_TILES, _KNOT_SECTIONS = 3.0, 6.0
"""How far apart the knots of the splines lie."""
_GAIN = 1e-4
"""One solve shrinks the residual by this factor; `System.step` solves again for what is left."""


def iterative_backend(
    tiles: Tiles, transforms: Transforms, direct: Backend, most_iterations: int
) -> Backend:
    """Make a backend for tiles that lie roughly where some transforms put them."""
    layer = np.unique(tiles.z, return_inverse=True)[1]
    fields = _smooth_fields(tiles, transforms, layer)
    return Backend("iterative", partial(_TwoLevels, layer, fields, direct, most_iterations))


def _splines(at: Floats, degree: int) -> tuple[Indices, Floats, Floats]:
    """List the B-splines with whole knots that reach each point, with values and slopes."""
    cell = np.floor(at - at.min())
    spline = BSpline.basis_element(np.arange(degree + 2.0))
    within = (at - at.min() - cell)[:, None] + np.arange(degree, -1, -1)
    return cell.astype(np.intp)[:, None] + np.arange(degree + 1), spline(within), spline(within, 1)


def _smooth_fields(
    tiles: Tiles, transforms: Transforms, layer: Indices
) -> tuple[Indices, list[Floats]]:
    """Give the ``(N, n)`` splines over each tile, and the step by which the tile follows each.

    A step has three parts: the value at the centre, and the rise along each half side.
    """
    spacing = _KNOT_TILES * 2 * float(np.median(tiles.halves))
    at = as_complex(transforms.apply_each(tiles.centres)) / spacing
    (i, x, dx), (j, y, dy) = _splines(at.real, 2), _splines(at.imag, 2)
    k, z, _ = _splines(layer / _KNOT_SECTIONS, 1)

    def product(x: Floats, y: Floats) -> Floats:
        return np.einsum("nk,ni,nj->nkij", z, x, y).reshape(len(z), -1)

    number = (k[:, :, None, None] * (i.max() + 1) + i[:, None, :, None]) * (j.max() + 1)
    number = np.unique(number + j[:, None, None, :], return_inverse=True)[1].reshape(len(z), -1)
    axes = np.column_stack(transforms.axes(np.arange(len(tiles)), tiles.centres))
    slope = product(dx, y) - 1j * product(x, dy)
    rises = [(side[:, None] * slope).real for side in (axes * tiles.halves / spacing).T]
    return number, [product(x, y), *rises]


class _TwoLevels:
    """A `Factor` that iterates."""

    def __init__(
        self,
        layer: Indices,
        fields: tuple[Indices, list[Floats]],
        direct: Backend,
        most_iterations: int,
        matrix: sparse.csc_matrix,
        block: int,
    ) -> None:
        self._matrix, self._direct, self._most = matrix, direct, most_iterations
        section = layer.astype(np.int32).repeat(block)
        self._own = section[matrix.indices] == section.repeat(np.diff(matrix.indptr))
        starts = np.append(0, np.cumsum(np.add.reduceat(self._own, matrix.indptr[:-1], dtype=int)))
        apart = (matrix.data[self._own], matrix.indices[self._own], starts.astype(np.int32))
        self._sections = direct.analyse(sparse.csc_matrix(apart, matrix.shape), block)
        number, parts = fields
        # The second unknown of a similarity is no rise, so there the splines move centres alone.
        parts = parts[: 1 if np.iscomplexobj(matrix.data) else block]
        values = np.stack([*parts, *[0 * parts[0]] * (block - len(parts))], axis=1)
        rows = np.arange(len(section) + 1) * number.shape[1]
        self._fields = sparse.csr_array((values.ravel(), number.repeat(block, 0).ravel(), rows))

    def factorise(self, data: Numbers) -> None:
        """Take new values."""
        self._matrix.data = data
        self._sections.factorise(data[self._own])
        # A held tile's row has only its diagonal, and must not hold the splines around it.
        free = np.add.reduceat(data != 0, self._matrix.indptr[:-1], dtype=np.int32) > 1
        self._up = sparse.diags_array(free * 1.0) @ self._fields
        coarse = (self._up.T.tocsr() @ (self._matrix.T @ self._up)).T
        diagonal = coarse.diagonal().real
        # Splines at the rim cover few tiles, and so depend on each other.
        ridge = sparse.diags_array(1e-9 * diagonal + 1e-13 * (diagonal.max() or 1.0))
        coarse = sparse.csc_matrix((coarse + coarse.conj().T) / 2 + ridge)
        coarse.sort_indices()
        self._coarse = self._direct.analyse(coarse, 1)
        self._coarse.factorise(coarse.data)

    def solve(self, rhs: Numbers) -> Numbers:
        """Solve all columns as one vector: they share the matrix, and so its spectrum."""

        def times(vector: Numbers) -> Numbers:
            return (self._matrix @ vector.reshape(rhs.shape)).ravel()

        def eased(vector: Numbers) -> Numbers:
            columns = vector.reshape(rhs.shape)
            shared = self._up @ self._coarse.solve(self._up.T @ columns)
            return (shared + self._sections.solve(columns)).ravel()

        matrix, guess = (
            LinearOperator((rhs.size,) * 2, f, dtype=rhs.dtype) for f in (times, eased)
        )
        found, unfinished = cg(matrix, rhs.ravel(), rtol=_GAIN, maxiter=self._most, M=guess)
        if unfinished:
            reached = np.linalg.norm(times(found) - rhs.ravel()) / np.linalg.norm(rhs)
            raise MontageError(
                f"The iterative solve has not converged: after {count(self._most, 'iteration')} "
                f"its precision is {reached:.1e}. Allow more iterations, raise lambda, or choose "
                "the direct solver."
            )
        return found.reshape(rhs.shape)
