"""An order of sections as the user writes it, such as ``0:4,6,5,9:7,gap,10:19``.

It names sections by their z in the input. A range may run backwards, ``gap`` stands for a lost
section, and a section that is not named is left out.
"""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from napari_montage.core.errors import MontageError

from .sections import listed, name_of, usual_step

GAP = "gap"
Order = list[float | None]
"""Values of z, with None for a lost section."""


def parse_order(text: str, z: Sequence[float]) -> Order:
    """Read an order of the sections that have some z, which must be sorted."""
    order: Order = []
    for part in (part.strip() for part in text.split(",")):
        order += [None] if part.lower() == GAP else _named(part, text, z)
    numbers = Counter(each for each in order if each is not None)
    if twice := [each for each, number in numbers.items() if number > 1]:
        raise MontageError(f"The order {text!r} names section {listed(twice)} more than once.")
    if not numbers:
        raise MontageError(f"The order {text!r} names no section.")
    return order


def _named(part: str, text: str, z: Sequence[float]) -> Sequence[float]:
    """List the sections of one z or one range, of which either end may be left open."""
    first, colon, last = part.partition(":")
    try:
        ends = [float(first or "-inf"), float(last or "inf")] if colon else [float(first)] * 2
    except ValueError:
        raise MontageError(
            f"{text!r} is no order of sections; write 0:4,6,5,9:7,{GAP},10:19."
        ) from None
    named = z[bisect_left(z, min(ends)) : bisect_right(z, max(ends))]
    if not named or any(map(math.isnan, ends)):
        raise MontageError(f"The order {text!r}: there is no section {part}, only {listed(z)}.")
    return named if ends[0] <= ends[1] else named[::-1]


def spell_order(order: Order, z: Sequence[float]) -> str:
    """Write an order as `parse_order` reads it, with ranges wherever there are three in a row."""
    place = {each: k for k, each in enumerate(z)}
    runs: list[list[float]] = []
    for each in order:
        if each is None:
            runs.append([])
        elif runs and runs[-1] and abs(place[each] - place[runs[-1][-1]]) == 1:
            runs[-1].append(each)
        else:
            runs.append([each])
    return ",".join(
        f"{name_of(run[0])}:{name_of(run[-1])}"
        if len(run) > 2
        else ",".join(map(name_of, run)) or GAP
        for run in runs
    )


def renumbered(order: Order, z: Sequence[float]) -> dict[float, float]:
    """Give each section of an order its new z.

    The sections take the input's values in turn, so a gap that it had stays in its place. Each
    lost section moves all later ones up by the usual step, and each that is left out, down.
    """
    step, named = usual_step(z), set(order)
    slots: list[float] = []
    closed = 0.0
    for before, each in pairwise([z[0], *z]):
        if each in named:
            slots.append(each - closed)
        elif slots:
            closed += min(step, each - before)
    new: dict[float, float] = {}
    opened = 0.0
    for section in order:
        if section is None:
            opened += step
        else:
            new[section] = slots[len(new)] + opened
    return new
