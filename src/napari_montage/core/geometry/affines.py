"""Affine maps, in the one layout that the package uses.

An affine is a ``(3, 2)`` array: the coefficients of 1, x and y, for x and y. So row 0 is the shift,
and it is a polynomial of `Transforms` with three terms. OpenCV's ``(2, 3)`` matrices are made at
the call, by `to_matrix` and `from_matrix`. The layouts of files belong to `formats`.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from napari_montage.core.arrays import Floats, Indices, as_complex, as_points, mean_by, sum_by

from .polynomials import Transforms

IDENTITY = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
"""The affine that changes nothing."""
IDENTITY.flags.writeable = False


def identities(number: int) -> Floats:
    """Make ``(number, 3, 2)`` affines that change nothing."""
    return np.tile(IDENTITY, (number, 1, 1))


def carried(affine: Floats, points: Floats) -> Floats:
    """Map ``(..., 2)`` points by one affine."""
    return points @ affine[1:] + affine[0]


def chained(first: Floats, second: Floats) -> Floats:
    """Follow ``(..., K, 2)`` affines or polynomials by ``(..., 3, 2)`` affines."""
    coefficients = first @ second[..., 1:, :]
    coefficients[..., 0, :] += second[..., 0, :]
    return coefficients


def followed_by(transforms: Transforms, affines: Floats) -> Transforms:
    """Follow each map by one affine, or by its own of ``(N, 3, 2)``."""
    return Transforms(chained(transforms.coefficients, affines))


def undone(affines: Floats) -> Floats:
    """Invert ``(..., 3, 2)`` affines."""
    linear = np.linalg.inv(affines[..., 1:, :])
    return np.concatenate([-affines[..., :1, :] @ linear, linear], axis=-2)


def to_matrix(affines: Floats) -> Floats:
    """Lay ``(..., 3, 2)`` affines out as OpenCV's ``(..., 2, 3)`` matrices, with the shift last."""
    return np.ascontiguousarray(affines[..., [1, 2, 0], :].swapaxes(-1, -2))


def from_matrix(matrices: ArrayLike) -> Floats:
    """Undo `to_matrix`."""
    return np.asarray(matrices, float).swapaxes(-1, -2)[..., [2, 0, 1], :]


def best_affines(body: Indices, source: Floats, target: Floats, *, rigid: bool = False) -> Floats:
    """Fit an affine for each body, from the ``(N, n, 2)`` points of its tiles to others.

    Parameters
    ----------
    body : (N,) array
        Which of B bodies each tile belongs to.
    rigid
        Whether to allow only a turn and a shift.

    Returns
    -------
    affines : (B, 3, 2) array
    """
    bodies, labels = body.max() + 1, body.repeat(source.shape[1])
    p, q = as_complex(source).ravel(), as_complex(target).ravel()
    p_mean, q_mean = mean_by(labels, p, bodies), mean_by(labels, q, bodies)
    p, q = p - p_mean[labels], q - q_mean[labels]
    size, flat, along, across = (
        sum_by(labels, v, bodies) for v in (abs(p) ** 2, p * p, p.conj() * q, p * q)
    )
    if rigid:
        alpha, beta = np.exp(1j * np.angle(along + 0.0)), 0.0
    else:
        determinant = np.maximum(size**2 - abs(flat) ** 2, 1e-300)
        alpha = (size * along - flat.conj() * across) / determinant
        beta = (size * across - flat * along) / determinant
    shift = q_mean - alpha * p_mean - beta * p_mean.conj()
    return as_points(np.column_stack([shift, alpha + beta, 1j * (alpha - beta)]))
