"""Tell a seam that a tear or a fold crosses from one that is only bent: its gap jumps."""

from __future__ import annotations

from napari_montage.core.arrays import Complexes

_NEAR_CELLS = 8
"""Sites are compared within so many cells, since those on and beside the tear are lost."""
_JUMP_PX, _JUMP_SLOPE = 4.0, 0.05
"""Their gaps jump if they differ by more than so many pixels, plus this share of their distance."""
_RAW_FACTOR = 2.5
"""A lens or a scan fault can be as steep as that. Where one is left, a jump is so many times it."""
_LEAST_SITES = 4
"""So many sites must each jump against nearly as many others, which a few false ones cannot."""


def has_jump(at: Complexes, gaps: Complexes, cell_px: int, *, is_raw: bool) -> bool:
    """Say whether the gaps of one seam jump from one site to the next.

    Parameters
    ----------
    at, gaps : (n,) arrays
        Where the sites lie, about a cell apart, and their gaps, in pixels.
    is_raw
        Whether a lens is left in the gaps.
    """
    factor = _RAW_FACTOR if is_raw else 1.0
    if abs(gaps - gaps.mean()).max() < factor * _JUMP_PX / 2:
        return False
    apart, step = abs(at[:, None] - at), abs(gaps[:, None] - gaps)
    jumps = (apart < _NEAR_CELLS * cell_px) & (step > factor * (_JUMP_PX + _JUMP_SLOPE * apart))
    return bool((jumps.sum(1) >= _LEAST_SITES - 1).sum() >= _LEAST_SITES)
