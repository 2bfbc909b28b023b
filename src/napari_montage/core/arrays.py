"""Array types, points as complex numbers, and sums over rows that share a label.

A *label* is a number from 0 that puts a row in a group, such as the pair of a match. The ``*_by``
functions take ``(M,)`` labels, and the number of groups as ``length``.
"""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Numbers = NDArray[Any]
"""Real or complex."""
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

_Z_CURVE_BITS = 24
"""The bits of a cell's x and of its y in a key. Together they fit a 64-bit integer."""


def as_complex(points: ArrayLike) -> Complexes:
    """View ``(..., 2)`` points as ``(...)`` complex numbers."""
    return np.ascontiguousarray(points, np.float64).view(np.complex128)[..., 0]


def as_points(numbers: ArrayLike) -> Floats:
    """View ``(...)`` complex numbers as ``(..., 2)`` points."""
    return np.require(numbers, np.complex128, "C")[..., None].view(np.float64)


def unit(numbers: Numbers) -> Complexes:
    """Keep the direction of complex numbers. Zero becomes one."""
    return np.exp(1j * np.angle(numbers + 0.0))  # Adding 0 mends −0.0, whose angle is π.


def lock(record: Any) -> None:
    """Make the arrays of a dataclass read-only, so that snapshots can share them."""
    for field in fields(record):
        if isinstance(value := getattr(record, field.name), np.ndarray):
            value.flags.writeable = False


def changed(array: NDArray[Any], where: Any, value: Any) -> NDArray[Any]:
    """Return a copy with ``copy[where] = value``."""
    copy = array.copy()
    copy[where] = value
    return copy


def sum_by(labels: Indices, values: Numbers, length: int) -> Numbers:
    """Add up real or complex values that share a label, giving ``(length,)`` sums."""
    labels, values = labels.ravel(), values.ravel()
    total = np.bincount(labels, values.real, length).astype(np.float64, copy=False)
    if np.iscomplexobj(values):
        return total + 1j * np.bincount(labels, values.imag, length)
    return total


def mean_by(
    labels: Indices, values: Numbers, length: int, weights: Numbers | None = None
) -> Numbers:
    """Average the values that share a label. A label without any gets zero."""
    weights = np.ones(labels.shape) if weights is None else weights
    total = sum_by(labels, weights, length)
    return sum_by(labels, values * weights, length) / np.where(total > 0, total, 1.0)


def best_by(labels: Indices, score: Numbers) -> Indices:
    """Pick the row of highest score for each label that occurs, in order of label."""
    order = np.lexsort((-score, labels))
    return order[starts_run(labels[order])]


def median_by(labels: Indices, values: Floats, valid: Mask) -> Floats:
    """Give each label the median of its valid values, or 0. It suits a few labels only."""
    medians = np.zeros(labels.max() + 1)
    for label in np.unique(labels[valid]):
        medians[label] = np.median(values[valid & (labels == label)])
    return medians


def starts_run(labels: Indices) -> Mask:
    """Mask the first row of each run of sorted labels."""
    return np.diff(labels, prepend=-1) != 0


def renumbered(values: Numbers) -> Indices:
    """Label values by their rank among the distinct ones: ``7, 2, 7`` gives ``1, 0, 1``."""
    return np.unique(values, return_inverse=True)[1]


def at_most(rows: int, most: int) -> slice:
    """Give the slice that thins so many rows evenly, until no more than ``most`` are left."""
    return slice(None, None, rows // most + 1)


def complex_median(numbers: Complexes) -> complex:
    """Take the medians of the real and the imaginary parts."""
    return complex(np.median(numbers.real), np.median(numbers.imag))


def pairs_among(pairs: Indices, others: Indices) -> Mask:
    """Mask the ``(P, 2)`` pairs that are also rows of ``others``, in the same order."""
    return np.isin(pairs[:, 0] << 32 | pairs[:, 1], others[:, 0] << 32 | others[:, 1])


def z_curve(points: Floats, apart: float) -> Indices:
    """Give ``(n, 2)`` points the keys of their square cells; near cells mostly have near keys.

    ``apart`` is the side of a cell. A key interleaves the bits of its x and y (Morton order).
    """
    cells = ((points - points.min(0, initial=np.inf)) / apart).astype(np.int64)
    places = np.arange(_Z_CURVE_BITS)
    bits = (cells[:, :, None] >> places) & 1
    interleaved = np.stack([2 * places, 2 * places + 1])
    return (bits << interleaved).sum((1, 2))


def spread_sample(points: Floats, most: int) -> Indices:
    """Pick some of ``(n, 2)`` points, each as far as can be from those before it.

    Returns at most ``most`` rows. The first is the point furthest from the centroid.
    """
    at = as_complex(points)
    distance, chosen = abs(at - at.mean()), []
    for _ in range(min(most, len(at))):
        chosen.append(int(distance.argmax()))
        away = abs(at - at[chosen[-1]])
        distance = away if len(chosen) == 1 else np.minimum(distance, away)
        if not distance.any():
            break
    return np.array(chosen, np.intp)


def equal_runs(labels: Indices, length: int) -> Iterator[tuple[Indices, Indices]]:
    """Batch the runs of sorted labels by their length, so that a batch is a rectangular array.

    Yields
    ------
    runs : (R,) array
        The labels of one batch.
    rows : (R, n) array
        The rows of each of them.
    """
    counts = np.bincount(labels, minlength=length)
    starts = np.cumsum(counts) - counts
    for size in np.flatnonzero(np.bincount(counts)[1:]) + 1:
        runs = np.flatnonzero(counts == size)
        yield runs, starts[runs, None] + np.arange(size)


def gram_by(labels: Indices, columns: Numbers, weights: Floats, length: int) -> Numbers:
    """Compute ``Cᴴ W C`` for each run of sorted labels: ``(M, k)`` to ``(length, k, k)``."""
    width = columns.shape[1]
    grams = np.zeros((length, width, width), columns.dtype)
    by_column = np.ascontiguousarray(columns.T)  # NumPy is slow along an axis as short as k.
    for runs, rows in equal_runs(labels, length):
        block = by_column.take(rows, axis=1)
        weighted = block.conj() * weights[rows]
        grams[runs] = weighted.transpose(1, 0, 2) @ block.transpose(1, 2, 0)
    return grams
