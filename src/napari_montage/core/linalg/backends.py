"""Sparse Cholesky and LU solvers behind one small protocol."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from napari_montage.core.arrays import Indices, Numbers
from napari_montage.core.errors import MontageError
from napari_montage.core.machine import cores, one_blas_thread
from napari_montage.core.records.settings import BACKENDS

_CHOLMOD_THREADS = 4
"""CHOLMOD starts so many OpenMP threads, however few cores there are."""
_FLAT_GRAPH_BLOCKS = 10
"""With fewer blocks a column, the graph is a section's: a tile and its eight neighbours make 9."""
_UNTHREADED_ENTRIES = 50_000
"""On a flat graph's matrix of no more entries, BLAS hardly starts its threads anyway."""
GAIN = 1e-4
"""A solve that iterates shrinks the residual by this factor, unless it is asked for another."""


class Factor(Protocol):
    """A Hermitian matrix whose pattern has been analysed, so that new values factorise quickly."""

    def factorise(self, data: Numbers) -> None:
        """Take new values, in the pattern's order. Raises `LinAlgError` if they are singular."""

    def solve(self, rhs: Numbers, gain: float = GAIN) -> Numbers:
        """Solve for ``(n, columns)`` right-hand sides, until ``‖Kx − b‖ / ‖b‖`` is ``gain``.

        A direct solver is as exact as it can be, whatever is asked.
        """


Analyse = Callable[[sparse.csc_matrix, int], Factor]
"""Analyses a CSC matrix that is made of square blocks of a given size."""


@dataclass(frozen=True)
class Backend:
    """A way to solve.

    Attributes
    ----------
    analyse_ordered
        Does what `analyse` does, for blocks that are in `cholmod_order` already. Only CHOLMOD
        has it.
    """

    name: str
    analyse: Analyse
    analyse_ordered: Analyse | None = None


def choose_backend(name: str = "auto") -> Backend:
    """Pick CHOLMOD where scikit-sparse is installed, else SciPy, unless one is named."""
    if name not in BACKENDS:
        raise MontageError(f"The backend is {name!r}; use {', '.join(BACKENDS)}.")
    if name != "scipy" and _cholmod() is not None:
        return Backend("cholmod", CholmodFactor, OrderedCholmodFactor)
    if name == "cholmod":
        raise MontageError("CHOLMOD needs scikit-sparse, which is not installed or does not load.")
    return Backend("scipy", ScipyFactor)


@cache
def _cholmod() -> Any:
    """Give scikit-sparse's module, or None."""
    try:
        from sksparse import cholmod
    except (ImportError, ValueError):  # ValueError: built against another NumPy.
        return None
    return cholmod


@cache
def _openmp() -> Any:
    """Find the OpenMP runtime that CHOLMOD uses, if its threads would outnumber the cores."""
    try:
        library = ctypes.CDLL(_cholmod().__file__)
    except OSError:
        return None
    if cores() < _CHOLMOD_THREADS and hasattr(library, "omp_set_max_active_levels"):
        return library
    return None


@contextmanager
def _without_idle_threads() -> Iterator[None]:
    """Switch off the four threads that CHOLMOD always starts: on two cores they halve its speed."""
    if (runtime := _openmp()) is None:
        yield
        return
    before = runtime.omp_get_max_active_levels()
    runtime.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        runtime.omp_set_max_active_levels(before)


def is_flat(tiles: int, pairs: int) -> bool:
    """Say whether a graph is like a section's. There METIS takes longer than it ever saves."""
    return tiles + 2 * pairs < _FLAT_GRAPH_BLOCKS * tiles


def cholmod_order(tiles: int, pairs: Indices) -> Indices:
    """Order the tiles of a flat graph so that the factor stays sparse.

    The graph is k² times smaller than a matrix on it, and one order serves all such matrices.
    """
    cholmod, every = _cholmod(), np.arange(tiles)
    rows, columns = (
        np.concatenate([every, *ends], dtype=np.int32) for ends in (pairs.T, pairs.T[::-1])
    )
    graph = np.ones(len(rows)), (rows, columns)
    if hasattr(cholmod, "CholeskyFactor"):  # Version 0.5.
        matrix = sparse.csc_array(graph)
        order = cholmod.CholeskyFactor(matrix, order="amd", supernodal_mode="simplicial").perm
    else:
        order = cholmod.analyze(sparse.csc_matrix(graph), "simplicial", ordering_method="amd").P()
    return order.astype(np.intp)


class CholmodFactor:
    """CHOLMOD, through scikit-sparse 0.4 or 0.5."""

    def __init__(self, matrix: sparse.csc_matrix, block: int) -> None:
        cholmod = _cholmod()
        self._matrix, order = matrix.copy(), self._ordering(matrix, block)
        if hasattr(cholmod, "CholeskyFactor"):  # Version 0.5.
            self._matrix = sparse.csc_array(self._matrix)
            factor = cholmod.CholeskyFactor(self._matrix, order=order)
            self._factorise, self._solve = factor.factorize, factor.solve
        else:
            factor = cholmod.analyze(self._matrix, ordering_method=order)
            self._factorise, self._solve = factor.cholesky_inplace, factor.solve_A

    def _ordering(self, matrix: sparse.csc_matrix, block: int) -> str:
        tiles, blocks = matrix.shape[0] // block, matrix.nnz // block**2
        return "amd" if is_flat(tiles, (blocks - tiles) // 2) else "default"

    def factorise(self, data: Numbers) -> None:
        """Take new values."""
        self._matrix.data = data
        try:
            with _without_idle_threads():
                self._factorise(self._matrix)
        except _cholmod().CholmodNotPositiveDefiniteError as error:
            raise np.linalg.LinAlgError(str(error)) from error

    def solve(self, rhs: Numbers, gain: float = GAIN) -> Numbers:
        """Solve for ``(n, columns)`` right-hand sides."""
        return self._solve(np.asfortranarray(rhs)).reshape(rhs.shape)


class OrderedCholmodFactor(CholmodFactor):
    """CHOLMOD, for the matrix of a flat graph that is in a good order already.

    The dense blocks of its factor are too small for BLAS to gain by threads. On a busy machine,
    waiting for them triples the time.
    """

    def factorise(self, data: Numbers) -> None:
        """Take new values."""
        with self._one_thread():
            super().factorise(data)

    def solve(self, rhs: Numbers, gain: float = GAIN) -> Numbers:
        """Solve for ``(n, columns)`` right-hand sides."""
        with self._one_thread():
            return super().solve(rhs)

    def _one_thread(self) -> AbstractContextManager[None]:
        return one_blas_thread() if self._matrix.nnz > _UNTHREADED_ENTRIES else nullcontext()

    def _ordering(self, matrix: sparse.csc_matrix, block: int) -> str:
        return "natural"


def symmetric_lu(matrix: sparse.csc_matrix, ordering: str) -> Any:
    """Factorise with the diagonal as pivots, which a positive definite matrix allows."""
    options = {"SymmetricMode": True}
    return splu(matrix, permc_spec=ordering, diag_pivot_thresh=0.0, options=options)


def _fill_reducing_order(matrix: sparse.csc_matrix, block: int) -> Indices:
    """Order the unknowns so that the factor stays sparse. No stored entry may be 0 or less.

    SciPy gives an ordering only with a factorisation. So a small stand-in is factorised: the
    graph of the blocks, with a diagonal that outweighs the rest of its column.
    """
    graph = (matrix[::block][:, ::block] > 0).astype(float)
    graph.setdiag(np.diff(graph.indptr) + 1.0)
    blocks = np.argsort(symmetric_lu(graph, "MMD_AT_PLUS_A").perm_c)
    return (blocks[:, None] * block + np.arange(block)).ravel()


class ScipyFactor:
    """SuperLU without pivoting. The ordering is found once, on the graph of the blocks."""

    def __init__(self, matrix: sparse.csc_matrix, block: int) -> None:
        # Entries that hold their own place, from 1, show after reordering where each came from.
        places = sparse.csc_matrix((np.arange(matrix.nnz) + 1.0, matrix.indices, matrix.indptr))
        self._order = _fill_reducing_order(places, block)
        self._matrix = places[self._order][:, self._order]
        self._matrix.sort_indices()
        self._source = self._matrix.data.astype(np.intp) - 1
        self._lu: Any = None

    def factorise(self, data: Numbers) -> None:
        """Take new values."""
        self._matrix.data = data[self._source]
        self._lu = None  # Frees the old factor before the new one is made.
        try:
            self._lu = symmetric_lu(self._matrix, "NATURAL")
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error

    def solve(self, rhs: Numbers, gain: float = GAIN) -> Numbers:
        """Solve for ``(n, columns)`` right-hand sides."""
        solution = np.empty_like(rhs)
        solution[self._order] = self._lu.solve(rhs[self._order])
        return solution
