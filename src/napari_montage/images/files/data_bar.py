"""Find the data bar of an SEM in the pixels: the band with its settings and its scale bar.

A bar is drawn and not scanned. So its rows have few tones, it holds lettering, and most of the
lettering is the same in every tile. Specimen on black has no lettering that all tiles share.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_HIGHEST = 0.25
"""No bar takes a greater share of an image's height."""
_LEAST_SIDE_PX = 128
"""A smaller image has no room for legible lettering."""
_SAME_TONE = 0.06
"""Values within this share of the range are one tone, which allows for JPEG's ringing."""
_DRAWN = 0.5
"""So much of a drawn row is background, black or white. The rest is smoothed lettering."""
_BLANK = 0.95
"""So much of a blank row is background. The rest is the lines between the bar's fields."""
_INK = 0.5
"""Ink differs from its background by more than this share of the range."""
_MARGIN = 0.01
"""Zeiss leaves up to this share of the height as picture, between the bar and the edge."""
_LEAST_STROKES, _LEAST_LETTER_ROWS = 8, 5
"""Lettering crosses a row so often, in so many rows."""
_LINE_GAP = 0.035
"""The parts of a bar are no further apart than this share of the image's height."""
_MOST_MID_TONES = 0.2
"""A band with a greater share of pixels that are neither background nor ink is specimen."""
_RINGING_PX = 4
"""JPEG disturbs so many rows beyond the ink."""


def bar_height(images: Sequence[NDArray[Any]]) -> int:
    """Give the rows that a bar takes at the bottom of grey images of one shape, or 0.

    One image is enough to see lettering, but only several can show that it is no specimen.
    """
    height, width = images[0].shape
    if min(height, width) < _LEAST_SIDE_PX:
        return 0
    # The axes are: image, row from the edge inward, column.
    raw = np.array([image[: -int(_HIGHEST * height) - 1 : -1] for image in images])
    low, high = float(raw.min()), float(raw.max())
    if not (np.isfinite(high - low) and high > low):
        return 0
    margin, beyond = max(round(_MARGIN * height), 1), int(_LINE_GAP * height) + 2
    rows_seen = margin + 1
    while True:  # Mostly no bar is there, and the first rows show that.
        bands: NDArray[Any] = (raw[:, :rows_seen].astype(np.float32) - low) / (high - low)
        background = np.sort(bands)[..., width // 2, None]  # Far quicker than `np.median`.
        contrast = abs(bands - background)
        is_plain = (contrast < _SAME_TONE) | (abs(bands - 0.5) > 0.5 - _SAME_TONE)
        first, end = _first_run((is_plain.mean(2) > _DRAWN).all(0), margin)
        if first == end:
            return 0
        if rows_seen >= min(end + beyond, raw.shape[1]):
            break
        rows_seen = max(end + beyond, 3 * rows_seen // 2)
    ink = contrast[:, :end] > _INK
    shared = ink.all(0)
    is_blank = (contrast < _SAME_TONE).mean(2) > _BLANK
    steps = np.diff(background[..., 0], prepend=background[:, :1, 0])
    is_rule = (is_blank & (abs(steps) > _INK)).all(0)[:end]
    marked = np.flatnonzero(shared[first:].any(1) | is_rule[first:]) + first
    gaps = np.diff(marked, prepend=first) > _LINE_GAP * height
    if not len(marked := marked[~np.logical_or.accumulate(gaps)]):
        return 0
    rows = slice(first, marked[-1] + 1)
    strokes = (shared[rows, 1:] & ~shared[rows, :-1]).sum(1)
    if (
        (strokes >= _LEAST_STROKES).sum() < _LEAST_LETTER_ROWS
        or 2 * shared[rows].mean() < ink[:, rows].mean()
        or (~is_plain[:, rows]).mean() > _MOST_MID_TONES
    ):
        return 0
    # On a black picture the bar has no visible end, so only its ink is cut off.
    goes_on = is_blank & (abs(steps) < _SAME_TONE)
    _, blanks = _first_run(goes_on[:, rows.stop :].all(0), 0)
    has_end = blanks <= _LINE_GAP * height and not goes_on[:, rows.stop + blanks :][:, :1].any()
    return int(rows.stop) + (blanks if has_end else min(blanks, _RINGING_PX))


def _first_run(mask: NDArray[np.bool_], latest: int) -> tuple[int, int]:
    """Give the bounds of the first run of True. It is empty if it starts after ``latest``."""
    if not mask[: latest + 1].any():
        return 0, 0
    first = int(mask.argmax())
    return first, first + int(np.append(mask[first:], False).argmin())
