"""The least-squares problem of the fields of some sections.

Three kinds of terms are summed. A *tie* wants two points of different sections to meet. *Bending*
charges for the second differences of a field less that of the next section, and a little for those
of the field itself, so an affine is free. The *anchor* draws each node
weakly to where it started: a shift that all sections share costs the ties nothing, and without it
oblique tissue would shear the stack. It also ends a section's influence after a few others, so
that slabs can be solved apart.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from napari_montage.core.arrays import (
    Complexes,
    Floats,
    Indices,
    Mask,
    as_complex,
    as_points,
    mean_by,
    renumbered,
)
from napari_montage.core.layout import graph
from napari_montage.core.linalg.backends import symmetric_lu

from .fields import Field

_ANCHOR = 0.04
"""Against ties of weight 1 at every node. A section's influence falls by e every five or so."""
_OWN = 0.02
"""The cost of a field's own bending, over that of its bending against the next section's."""
_STENCILS = (
    ((0, 0, 1.0), (0, 1, -2.0), (0, 2, 1.0)),
    ((0, 0, 1.0), (1, 0, -2.0), (2, 0, 1.0)),
    ((0, 0, 2**0.5), (0, 1, -(2**0.5)), (1, 0, -(2**0.5)), (1, 1, 2**0.5)),
)
"""The row, column and factor of the nodes in each second difference of a thin plate."""
_FACTORS = (1e-4, 1e6)
"""Beyond these, a section is as soft or as stiff as it can be."""
_OUTLYING = 4.0
"""A tie whose gap is so many times the median counts half."""
_LEAST_GAP = 0.02
"""As a share of the spacing: no gap below this is an outlier."""
_USUAL, _LEAST_SAY = 2.0, 0.01
"""A piece that moves over so many times as far as the median one loses say, down to a least."""
_SETTLED_PX, _MOST_ITERATIONS = 3e-3, 300


@dataclass(frozen=True, eq=False, kw_only=True)
class Piece:
    """A section, or one side of its folds, with the field that it starts from.

    Attributes
    ----------
    section
        Its place along z.
    factor
        On the stiffness.
    welds
        For each place where it is one tissue with another side, that side's piece and the
        ``(n,)`` nodes which the two share. Pieces are counted from this one.
    """

    section: int
    start: Field
    factor: float = 1.0
    frozen: bool = False
    welds: tuple[tuple[int, Complexes], ...] = ()


@dataclass(frozen=True, eq=False)
class Ties:
    """Pairs of points that show the same tissue: ``p`` in piece ``a``, and ``q`` in piece ``b``.

    The points lie before the fields. A weight of 1 is that of a clear match, of which there is
    about one for each node. One that is ``certain`` is never taken for an outlier.
    """

    a: Indices
    b: Indices
    p: Complexes
    q: Complexes
    weight: Floats
    certain: Mask

    def __len__(self) -> int:
        return len(self.a)

    @classmethod
    def of(
        cls, a: int | Indices, b: int | Indices, p: Complexes, q: Complexes, weight: float | Floats
    ) -> Ties:
        """Make measured ties. The pieces and the weight may be one for all."""
        zeros = np.zeros(len(p), np.intp)
        return cls(zeros + a, zeros + b, p, q, zeros + np.asarray(weight, float), zeros > 0)

    @classmethod
    def joined(cls, parts: Sequence[Ties]) -> Ties:
        """Put sets one after another."""
        none = cls.of(0, 0, np.zeros(0, complex), np.zeros(0, complex), 1.0)
        columns = (vars(part).values() for part in (none, *parts))
        return cls(*map(np.concatenate, zip(*columns, strict=True)))

    def only(self, rows: Indices | Mask) -> Ties:
        """Keep some."""
        return Ties(*(column[rows] for column in vars(self).values()))


def discounted(ties: Ties, pieces: Sequence[Piece]) -> Ties:
    """Weigh ties less the more sections they span, since oblique tissue moves on with each."""
    places = np.array([piece.section for piece in pieces])
    return replace(ties, weight=ties.weight / (places[ties.b] - places[ties.a]) ** 2)


class FieldSystem:
    """The unknowns of some pieces, and their current values. Solving moves these on."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.pieces = pieces
        sizes = [int(piece.start.covered.sum()) for piece in pieces]
        self._first = np.cumsum([0, *sizes])
        self._unknown = graph.components(int(self._first[-1]), self._welded())
        self._size = int(self._unknown.max()) + 1
        self._owner = np.zeros(self._size, np.intp)
        self._owner[self._unknown] = np.arange(len(pieces)).repeat(sizes)
        self._sections = renumbered(np.array([piece.section for piece in pieces]))
        self._free = ~np.array([piece.frozen for piece in pieces])
        self._factor = np.clip([piece.factor for piece in pieces], *_FACTORS)
        starts = np.concatenate([piece.start.values for piece in pieces])
        self._start = mean_by(self._unknown, starts, self._size)
        self.values = self._start
        self._bends, self._bent = self._second_differences()

    def fields(self) -> list[Field]:
        """Give the current field of each piece."""
        parts = np.split(self.values[self._unknown], self._first[1:-1])
        return [p.start.with_values(part) for p, part in zip(self.pieces, parts, strict=True)]

    def gaps(self, ties: Ties) -> Complexes:
        """Give what the current fields leave of each tie, from its p end to its q end."""
        ends = self._reading(ties.b, ties.q) - self._reading(ties.a, ties.p)
        return ties.q - ties.p + _times(ends, self.values)

    def solve(self, ties: Ties, stiffness: float, rounds: int) -> None:
        """Solve some times, each with less weight on the ties that the last has left open."""
        free, guess = np.flatnonzero(self._free[self._owner]), None
        for _ in range(rounds if len(free) else 0):
            rows, anchor, pull = self._linearised(ties, stiffness)
            rows, anchor, pull = rows[:, free], anchor[free], pull[free]
            guess = guess or _by_section(rows, anchor, self._sections[self._owner[free]])
            self.values = self.values.copy()
            self.values[free] += _solution(rows, anchor, pull, guess)

    def _linearised(
        self, ties: Ties, stiffness: float
    ) -> tuple[sparse.csr_array, Floats, Complexes]:
        """Give R, a and b, such that the best step solves ``(RᵀR + diag(a)) step = b``."""
        gaps, say = self.gaps(ties), self._says()
        # Both ends are read where they would meet. Read where they are, shrinking the whole stack
        # would close every gap a little, and the solve would do so.
        ends = self._reading(ties.a, ties.p + gaps / 2) - self._reading(ties.b, ties.q - gaps / 2)
        voice, hold, (a, b) = np.sqrt(say), self._factor * say, self._bent
        weight = self._robust(ties, gaps) * np.minimum(voice[ties.a], voice[ties.b])
        shared = np.minimum(self._factor, 1) * voice
        bending = stiffness * np.where(a == b, _OWN * hold[a], np.minimum(shared[a], shared[b]))
        roots, anchor = np.sqrt(np.append(weight, bending)), _ANCHOR * hold[self._owner]
        rows = sparse.diags_array(roots) @ sparse.vstack([ends, self._bends], "csr")
        wanted = roots * np.append(gaps, -_times(self._bends, self.values))
        return rows, anchor, _times(rows.T, wanted) + anchor * (self._start - self.values)

    def _robust(self, ties: Ties, gaps: Complexes) -> Floats:
        """Give Cauchy's weights, on the scale of the gaps between each two pieces.

        Two pieces that a solve has left much further apart than most count less as a whole.
        """
        sizes, pair = abs(gaps), ties.a * len(self.pieces) + ties.b
        order = np.lexsort((sizes, pair))
        _, first, number = np.unique(pair[order], return_index=True, return_counts=True)
        usual = np.empty(len(ties))
        usual[order] = sizes[order][first + number // 2].repeat(number)
        usual += _LEAST_GAP * self.pieces[0].start.spacing
        doubt = 1 + (sizes / (_OUTLYING * usual)) ** 2
        if len(ties) and self.values is not self._start:
            doubt *= np.maximum(usual / (_USUAL * np.median(usual)), 1) ** 4
        return ties.weight / np.where(ties.certain, 1, doubt)

    def _says(self) -> Floats:
        """Give a piece that has had to move far less say in where its neighbours lie."""
        moved = mean_by(self._owner, abs(self.values - self._start) ** 2, len(self.pieces))
        if not (own := moved[self._free & (moved > 0)]).size:
            return np.ones(len(moved))
        usual = _USUAL**2 * np.median(own)
        return np.maximum(usual / np.maximum(moved, usual), _LEAST_SAY)

    def _unknowns(self, piece: int) -> Indices:
        """Give the unknown that each node of a piece reads."""
        return self._unknown[self._first[piece] + self.pieces[piece].start.numbers]

    def _reading(self, pieces: Indices, points: Complexes) -> sparse.csr_array:
        """Make the matrix that reads the fields of some pieces at one point each."""
        columns, shares = np.zeros((len(points), 4), np.intp), np.zeros((len(points), 4))
        order = np.argsort(pieces, kind="stable")
        for k, rows in enumerate(np.split(order, np.bincount(pieces).cumsum()[:-1])):
            nodes, shares[rows] = self.pieces[k].start.around(points[rows])
            columns[rows] = self._unknowns(k).ravel()[nodes]
        return _rows_of(columns, shares, self._size)

    def _second_differences(self) -> tuple[sparse.csr_array, Indices]:
        """Make the rows of the bending, and give the ``(2, n)`` pieces that each compares.

        A row that measures one field alone names its piece twice.
        """
        sections = self._sections
        pairs = [(k, k) for k in range(len(sections))]
        pairs += [(a, b) for a, b in np.argwhere(sections[:, None] + 1 == sections).tolist()]
        parts, owners = [sparse.csr_array((0, self._size))], [np.zeros((2, 0), np.intp)]
        for a, b in pairs:
            if self._free[a] or self._free[b]:
                parts.append(_bending(self._shared_nodes(a, b), self._size))
                owners.append(np.tile([[a], [b]], parts[-1].shape[0]))
        return sparse.vstack(parts, "csr"), np.hstack(owners)

    def _shared_nodes(self, a: int, b: int) -> Indices:
        """Give the unknowns of one piece or two at the first's nodes; −1 where one has none."""
        first, second = self.pieces[a].start, self.pieces[b].start
        own = np.where(first.covered, self._unknowns(a), -1)
        if a == b:
            return own[None]
        nodes, is_covered = second.nearest(first.nodes)
        return np.array([own, np.where(is_covered, self._unknowns(b).ravel()[nodes], -1)])

    def _welded(self) -> Indices:
        """List the ``(n, 2)`` pairs of covered nodes that are one unknown."""
        pairs = [np.zeros((0, 2), np.intp)]
        for k, piece in enumerate(self.pieces):
            for ahead, places in piece.welds:
                ends = []
                for end in (k, k + ahead):
                    field = self.pieces[end].start
                    ends.append(self._first[end] + field.numbers.ravel()[field.nearest(places)[0]])
                pairs.append(np.column_stack(ends))
        return np.concatenate(pairs)


def _by_section(rows: sparse.csr_array, anchor: Floats, sections: Indices) -> LinearOperator:
    """Factorise the system of each section by itself. As a first guess, that leaves only z."""
    columns, parts = rows.tocsc(), []
    for own in (np.flatnonzero(sections == section) for section in np.unique(sections)):
        normal = columns[:, own].T @ columns[:, own] + sparse.diags_array(anchor[own])
        parts.append((own, symmetric_lu(normal.tocsc(), "MMD_AT_PLUS_A")))

    def guess(pull: Complexes) -> Complexes:
        step = np.empty((len(pull), 2))
        for own, factor in parts:
            step[own] = factor.solve(as_points(pull[own]))
        return as_complex(step)

    return LinearOperator((len(anchor),) * 2, guess, dtype=complex)


def _solution(
    rows: sparse.csr_array, anchor: Floats, pull: Complexes, guess: LinearOperator
) -> Complexes:
    """Solve by conjugate gradients."""
    back = rows.T
    normal = LinearOperator(
        guess.shape, lambda step: _times(back, _times(rows, step)) + anchor * step, dtype=complex
    )
    settled = _SETTLED_PX * np.sqrt(len(pull))
    return cg(normal, pull, rtol=0.0, atol=settled, maxiter=_MOST_ITERATIONS, M=guess)[0]


def _bending(unknowns: Indices, size: int) -> sparse.csr_array:
    """Make the second differences of a grid of unknowns, or of the first of two less the second."""
    grids, height, width = unknowns.shape
    padded, parts = np.pad(unknowns, ((0, 0), (0, 2), (0, 2)), constant_values=-1), []
    for stencil in _STENCILS:
        read = np.array([padded[:, i : i + height, j : j + width] for i, j, _ in stencil])
        columns = read.reshape(-1, height * width).T
        columns = columns[(columns >= 0).all(1)]
        factors = np.outer([factor for *_, factor in stencil], (1, -1)[:grids]).ravel()
        parts.append(_rows_of(columns, np.tile(factors, (len(columns), 1)), size))
    return sparse.vstack(parts, "csr")


def _rows_of(columns: Indices, values: Floats, size: int) -> sparse.csr_array:
    """Make a matrix that has equally many entries in each row."""
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(columns), size))


def _times(matrix: sparse.sparray, numbers: Complexes) -> Complexes:
    """Multiply a real matrix by complex numbers, without a complex copy of it."""
    return as_complex(matrix @ as_points(numbers))
