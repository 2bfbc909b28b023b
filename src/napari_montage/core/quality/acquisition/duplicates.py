"""Find the tiles that show the same field as another."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from napari_montage.core.arrays import Indices, Mask, as_complex
from napari_montage.core.masks.parts import first_parts
from napari_montage.core.quality.problem_kinds import Problem, ProblemKind, Severity
from napari_montage.core.records.project import Project
from napari_montage.core.records.seams import TileLooks
from napari_montage.core.records.solution import Solution

from .looks import Looks

_ALIKE = 0.75
"""The fingerprints of one field correlate better, in fresh noise and a hundredth of a side apart.
Those of different real tiles reach 0.3, or 0.55 if they are black but for a common data bar."""
_SAME = 0.9999
"""Only those of the same pixels correlate so well."""
_REACH = 512
"""A tile is compared with at least so many before and after it, which keeps the time linear.
Exact copies are found at any distance."""
_SAME_SPOT = 0.2
"""Tiles within this share of half a side of each other lie on one spot."""


def duplicates(
    project: Project, solution: Solution, among: Mask, support: Indices
) -> Iterator[Problem]:
    """Name each copy, and then its original: the one of the two that fits its place better.

    Parameters
    ----------
    among : (N,) array
        The tiles to compare.
    support : (N,) array
        How many neighbours confirm each tile's place.
    """
    tiles, looks = project.tiles, project.looks
    assert looks is not None
    alike = _alike(looks)
    if not alike:
        return
    solved, staged = (
        as_complex(transforms.apply_each(tiles.centres))
        for transforms in (solution.transforms, project.stage)
    )
    half, first_part = tiles.halves.min(1), first_parts(tiles)
    has_left = abs(solved - staged) > half
    named: set[int] = set()
    for first, second, likeness in alike:
        a, b = (tiles.row_of.get(looks.ids[each], -1) for each in (first, second))
        if min(a, b) < 0 or not (among[a] and among[b]) or tiles.z[a] != tiles.z[b]:
            continue
        if first_part[a] == first_part[b]:
            continue  # The parts of a cut tile share its image.
        together = abs(solved[a] - solved[b]) < _SAME_SPOT * half[a]
        if likeness < _SAME and support[a] and support[b] and not together:
            continue  # Each fits a place of its own: it is the camera or a pattern that repeats.
        original, copy = sorted((a, b), key=lambda row: (has_left[row], -support[row], row))
        if copy in named:
            continue
        named.add(copy)
        is_spare = together and support[copy] > 0 and not has_left[copy]
        is_spare &= abs(staged[a] - staged[b]) < _SAME_SPOT * half[a]
        what = "image" if likeness >= _SAME else "field"
        yield Problem(
            kind=ProblemKind.DUPLICATED_TILE,
            severity=Severity.WARNING if is_spare else Severity.FAULT,
            tiles=(copy, original),
            text=f"It shows the same {what} as {tiles.ids[original]}"
            + (", at the same stage position." if is_spare else "."),
        )


@lru_cache(1)  # It does not change with the solution.
def _alike(looks: TileLooks) -> list[tuple[int, int, float]]:
    """Pair each look with the likest before it, if they are alike, and give their correlation."""
    prints = Looks.of(looks.values).fingerprint.astype(np.float32)
    found, first_with = [], dict[bytes, int]()
    for start in range(0, len(prints), _REACH):
        earliest, end = max(start - _REACH, 0), start + _REACH
        likeness = np.tril(prints[start:end] @ prints[earliest:end].T, start - earliest - 1)
        for row, scores in enumerate(likeness, start):
            twin = first_with.setdefault(prints[row].tobytes(), row)
            if twin != row and prints[row].any():
                found.append((twin, row, 1.0))
            elif scores[best := int(scores.argmax())] > _ALIKE:
                found.append((earliest + best, row, float(scores[best])))
    return found
