"""Cut a volume into slabs that overlap in z, and share each section among them."""

from __future__ import annotations

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import MontageError, count

_BYTES_A_TILE, _BYTES_A_MATCH = 9_000, 220
"""Measured on an iterative affine solve. A tile's share grows with the square of its unknowns."""
_BYTES_AT_REST = 300 * 2**20


def bytes_needed(tiles: Floats, matches: Floats, unknowns: int) -> Floats:
    """Estimate what each section adds to the memory of a joint solve."""
    return tiles * _BYTES_A_TILE * (max(unknowns, 3) / 3) ** 2 + matches * _BYTES_A_MATCH


def plan_slabs(needed: Floats, budget_gb: float, size: int, overlap: int) -> list[range]:
    """Choose slabs of even size. A size or an overlap of 0 is chosen from the budget."""
    total = len(needed)
    if not size:
        before = np.append(0, np.cumsum(needed))
        reach = np.searchsorted(before, before + budget_gb * 2**30 - _BYTES_AT_REST, "right") - 1
        size = int(np.where(reach < total, reach - np.arange(total + 1), total).min())
        if size < min(max(overlap + 1, 3), total):
            raise MontageError(
                f"{budget_gb:g} GB of memory hold {count(max(size, 0), 'section')}, which is too "
                "few for a slab. Allow more memory, or set the slab size."
            )
    if size >= total:
        return [range(total)]
    overlap = overlap or max(size // 4, min(2, size - 1))
    if not 0 < overlap < size:
        raise MontageError(f"Slabs of {count(size, 'section')} cannot overlap by {overlap}.")
    slabs = -(-(total - overlap) // (size - overlap))
    starts = np.arange(slabs + 1) * (total - overlap) // slabs
    return [range(a, b + overlap) for a, b in zip(starts[:-1], starts[1:], strict=True)]


def shares(slabs: list[range], section: int) -> dict[int, float]:
    """Weigh the slabs that hold a section by how far it lies from their cut faces."""
    total = slabs[-1].stop
    depth = {
        number: min(
            section - slab.start + 1 if slab.start else total,
            slab.stop - section if slab.stop < total else total,
        )
        for number, slab in enumerate(slabs)
        if section in slab
    }
    return {number: value / sum(depth.values()) for number, value in depth.items()}
