"""Sparse Cholesky and LU solvers behind one small protocol."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from napari_montage.core.arrays import Indices, Numbers
from napari_montage.core.errors import MontageError
from napari_montage.core.machine import cores
from napari_montage.core.records.settings import BACKENDS

_CHOLMOD_THREADS = 4
"""CHOLMOD starts so many OpenMP threads, however few cores there are."""
_FLAT_GRAPH_BLOCKS = 10
"""With fewer blocks a column, the graph is a section's: a tile and its eight neighbours make 9."""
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


@dataclass(frozen=True)
class Backend:
    """A name, and a function that analyses a CSC matrix made of square blocks of a given size."""

    name: str
    analyse: Callable[[sparse.csc_matrix, int], Factor]


def choose_backend(name: str = "auto") -> Backend:
    """Pick CHOLMOD where scikit-sparse is installed, else SciPy, unless one is named."""
    if name not in BACKENDS:
        raise MontageError(f"The backend is {name!r}; use {', '.join(BACKENDS)}.")
    if name != "scipy" and _cholmod() is not None:
        return Backend("cholmod", CholmodFactor)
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


class CholmodFactor:
    """CHOLMOD, through scikit-sparse 0.4 or 0.5."""

    def __init__(self, matrix: sparse.csc_matrix, block: int) -> None:
        cholmod = _cholmod()
        self._matrix = matrix.copy()
        # On the flat graph of a section, METIS takes longer than its ordering ever saves.
        is_flat = matrix.nnz < _FLAT_GRAPH_BLOCKS * block * matrix.shape[0]
        order = "amd" if is_flat else "default"
        if hasattr(cholmod, "CholeskyFactor"):  # Version 0.5.
            self._matrix = sparse.csc_array(self._matrix)
            factor = cholmod.CholeskyFactor(self._matrix, order=order)
            self._factorise, self._solve = factor.factorize, factor.solve
        else:
            factor = cholmod.analyze(self._matrix, ordering_method=order)
            self._factorise, self._solve = factor.cholesky_inplace, factor.solve_A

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
