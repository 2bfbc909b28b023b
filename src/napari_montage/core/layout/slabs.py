"""Cut a volume into slabs that overlap in z, and share each section among them."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import MontageError, count

_BYTES_A_TILE, _BYTES_A_MATCH = 9_000, 220
"""Measured on an iterative affine solve. A tile's share grows with the square of its unknowns."""
_BYTES_AT_REST = 300 * 2**20
"""What a worker holds before any section is loaded."""
_AFFINE_UNKNOWNS = 3
_LEAST_SECTIONS = 3
"""A smaller slab has no section of its own between the two that it shares."""


def bytes_needed(tiles: Floats, matches: Floats, unknowns: int) -> Floats:
    """Estimate what each section adds to the memory of a joint solve.

    ``tiles`` and ``matches`` are ``(S,)`` counts for the sections, and ``unknowns`` is a tile's.
    """
    growth = (max(unknowns, _AFFINE_UNKNOWNS) / _AFFINE_UNKNOWNS) ** 2
    return tiles * _BYTES_A_TILE * growth + matches * _BYTES_A_MATCH


def plan_slabs(needed: Floats, budget_gb: float, size: int, overlap: int) -> list[range]:
    """Choose slabs of even size.

    Parameters
    ----------
    needed : (S,) array
        The `bytes_needed` by each section, in order of z.
    budget_gb
        The memory for one slab.
    size
        The most sections in a slab. With 0, as many as the budget holds anywhere in the volume.
    overlap
        The sections that neighbouring slabs share. With 0, a quarter of a slab, or two if more.

    Returns
    -------
    list of range
        The places in ``needed`` of each slab's sections.
    """
    total = len(needed)
    if not size:
        size = _sections_that_fit(needed, budget_gb)
        least = max(overlap + 1, _LEAST_SECTIONS)
        if size < min(least, total):
            raise MontageError(
                f"{budget_gb:g} GB of memory hold {count(max(size, 0), 'section')}, which is too "
                "few for a slab. Allow more memory, or set the slab size."
            )
    if size >= total:
        return [range(total)]
    overlap = overlap or max(size // 4, min(2, size - 1))
    if not 0 < overlap < size:
        raise MontageError(f"Slabs of {count(size, 'section')} cannot overlap by {overlap}.")
    slabs = math.ceil((total - overlap) / (size - overlap))
    starts = np.arange(slabs + 1) * (total - overlap) // slabs
    return [range(start, following + overlap) for start, following in pairwise(starts)]


def _sections_that_fit(needed: Floats, budget_gb: float) -> int:
    """Count the consecutive sections that the budget holds, wherever they start."""
    total = len(needed)
    before = np.append(0, np.cumsum(needed))
    stop = np.searchsorted(before, before + budget_gb * 2**30 - _BYTES_AT_REST, "right") - 1
    length = stop - np.arange(total + 1)
    # A run that reaches the last section was not cut short by the budget.
    return int(np.where(stop < total, length, total).min())


def shares(slabs: list[range], section: int) -> dict[int, float]:
    """Weigh the slabs that hold a section by how far it lies from their cut faces.

    Returns weights that sum to 1, by the place of the slab in the list.
    """
    total = slabs[-1].stop
    depth = {}
    for number, slab in enumerate(slabs):
        if section in slab:
            # The two ends of the volume are no cuts, and count as far away.
            from_first = section - slab.start + 1 if slab.start > 0 else total
            from_last = slab.stop - section if slab.stop < total else total
            depth[number] = min(from_first, from_last)
    return {number: value / sum(depth.values()) for number, value in depth.items()}
