"""Lines through points, which are complex numbers ``x + iy``."""

from __future__ import annotations

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, unit

_PROBES = 32
"""At so many points is one line compared with another."""


def length_of(line: Complexes) -> float:
    """Measure a line."""
    return float(abs(np.diff(line)).sum())


def evenly(line: Complexes, apart: float) -> Complexes:
    """Put points along a line, from end to end, at most so far apart."""
    along = np.append(0, abs(np.diff(line)).cumsum())
    return np.interp(np.linspace(0, along[-1], int(along[-1] / apart) + 2), along, line)


def normals_of(line: Complexes) -> Complexes:
    """Give the direction across a line at each of its points."""
    return 1j * unit(np.gradient(line))


def prolonged(line: Complexes, before: float, after: float) -> Complexes:
    """Let a line run straight on at its two ends."""
    outward = unit(line[[0, -1]] - line[[1, -2]])
    first, last = line[[0, -1]] + outward * (before, after)
    return np.concatenate([[first] if before else [], line, [last] if after else []])


def offsets_from(line: Complexes, places: Complexes) -> Floats:
    """Give the distance of ``(n,)`` places from a line: positive where its normals point."""
    steps, relative = np.diff(line), places[:, None] - line[:-1]
    gaps = relative - (relative / steps).real.clip(0, 1) * steps
    nearest = np.arange(len(places)), abs(gaps).argmin(1)
    return np.copysign(abs(gaps[nearest]), (gaps / steps)[nearest].imag)


def runs_along(line: Complexes, other: Complexes, reach: float) -> bool:
    """Say whether most of a line is within some reach of another."""
    points = evenly(line, length_of(line) / _PROBES)
    return bool(np.median(abs(offsets_from(other, points))) < reach)
