"""The client's part of checking the order. A sound stack needs no task beyond those of the fit."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from scipy import ndimage

from napari_montage.core.layout.orders import Order, parse_order, spell_order
from napari_montage.core.layout.reordering import likely_order, pairs_to_compare
from napari_montage.core.layout.sections import gaps_in, usual_step
from napari_montage.volume import stages
from napari_montage.volume.fit.pairs import neighbours, placed
from napari_montage.volume.fit.verdict import judged_pairs
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import Volume
from napari_montage.volume.tasks.rough_alignment import runs_of

from . import naming, tasks
from .records import OrderCheck

_AROUND = 21
"""What is usual at a place is the upper quartile of so many links, as tissue changes along z."""
_SUSPECT = 0.85
"""A link with less than this share of the usual kinship is looked into."""
_SAMPLES, _USUAL_FALL = 3, 0.6
"""On so many sound places it is measured what share of the kinship is left two sections on. If
there is none, it is taken to be this."""
_LEAST_FALL = 0.9
"""If more is left, neighbours are no more alike than others, and the pixels tell no order."""
_WEAK, _JUMP = 0.5, 0.35
"""On the way from the kinship two sections on to that of neighbours, a link is weak below the
first mark. Below the second, against both links beside it, something is lost there."""
_TWIN, _TWIN_OF_USUAL, _TWIN_MARGIN = 0.8, 0.25, 0.05
"""Two images of one section have more kinship than this, and lack at most this share of what
neighbours lack. Where all neighbours are within the margin of being the same, none stands out."""


class _Stack:
    """The sections that have images, by their places among these, and their kinship so far."""

    def __init__(self, engine: Engine, volume: Volume) -> None:
        self._engine, self._volume = engine, volume
        self.places = [k for k, section in enumerate(volume.sections) if section.has_images]
        self.sections = [volume.sections[k] for k in self.places]
        self.known = {
            (k, k + 1): section.fit.kinship or 0.0
            for k, section in enumerate(self.sections[:-1])
            if section.fit
        }
        typical = float(np.median(list(self.known.values())))
        self.least_twin = max(_TWIN, 1 - _TWIN_OF_USUAL * (1 - typical), typical + _TWIN_MARGIN)
        links = np.array([self.known.get((k, k + 1), typical) for k in range(len(self) - 1)])
        links[links > self.least_twin] = typical
        usual = ndimage.percentile_filter(links, 75, min(_AROUND, len(links)))
        self._usual = np.maximum(np.append(usual, usual[-1:]), 1e-6)

    def __len__(self) -> int:
        return len(self.places)

    def kinship(self, a: int, b: int) -> float:
        """Give that of a pair as a share of the usual. Two frozen neighbours count as usual."""
        a, b = min(a, b), max(a, b)
        if (a, b) not in self.known:
            return float(b - a == 1)
        return float(2 * self.known[a, b] / (self._usual[a] + self._usual[b]))

    def measure(self, pairs: Iterable[tuple[int, int]]) -> None:
        """Compare sections where the volume has them or, if nothing joins them, by overviews."""
        engine, volume = self._engine, self._volume
        due = {
            (self.places[a], self.places[b]): (a, b) for a, b in sorted({*pairs} - {*self.known})
        }
        run = runs_of(len(volume.sections), volume.joined) * volume.rough_is_ours
        joined = [(a, b) for a, b in due if run[a] == run[b]]
        sections = placed(engine, volume, joined)
        calls = [(sections[a], sections[b]) for a, b in joined]
        found = engine.map("Checking the order", tasks.kinship_as_placed, calls)
        apart = [(a, b) for a, b in due if run[a] != run[b]]
        apart = [pair for pair in apart if not any(volume.sections[k].failure for k in pair)]
        samples = stages.match_overviews(engine, volume, apart, thorough=False)
        imaged = stages.imaged_sections(engine, volume, samples)
        matched = [(imaged[a], imaged[b], sample) for (a, b), sample in samples.items()]
        found += engine.map("Checking the order", tasks.kinship_as_matched, matched)
        self.known |= zip((due[pair] for pair in (*joined, *samples)), found, strict=True)

    def cuts(self, weak: float) -> list[int]:
        """List the sections whose link to the one before is weak."""
        return [k for k in range(1, len(self)) if self.kinship(k - 1, k) < weak]

    def twins(self) -> dict[int, int]:
        """Give for each section that repeats an earlier one the first of its kind."""
        first: dict[int, int] = {}
        for (a, b), kinship in sorted(self.known.items()):
            if kinship > self.least_twin:
                first.setdefault(b, first.get(a, a))
        return first


def check_order(engine: Engine, volume: Volume) -> None:
    """Look for sections that are out of order, doubled or lost. The fit must have been judged."""
    fits = [volume.sections[a].fit for a, _ in neighbours(volume)]
    if not (fits and all(fits)):
        return
    is_alike = any(pair.state in ("good", "off") for pair in judged_pairs(volume))
    if not (is_alike or volume.rough_is_ours):  # Nothing lies on its neighbour, so all is chance.
        volume.order = None
        return
    stack = _Stack(engine, volume)
    fall = _fall(stack) if stack.cuts(_SUSPECT) else 1.0
    weak = fall + _WEAK * (1 - fall) if fall < _LEAST_FALL else 0.0
    cuts = stack.cuts(weak)
    beside = [(k, k + 2) for cut in cuts for k in (cut - 3, cut) if 0 <= k < len(stack) - 2]
    stack.measure([*pairs_to_compare(len(stack), cuts), *beside])
    twins = stack.twins()
    images = {k: [k] for k in range(len(stack)) if k not in twins}
    for twin, first in twins.items():
        images[first].append(twin)

    def kinship(a: int, b: int) -> float:
        return max(stack.kinship(one, other) for one in images[a] for other in images[b])

    order, z = likely_order(list(images), kinship, weak), [section.z for section in stack.sections]
    links = [kinship(a, b) for a, b in pairwise(order)]
    # At the first and the last link, a jump cannot be told from a poor section.
    jumps = [
        k
        for k in range(1, len(links) - 1)
        if (around := min(links[k - 1], links[k + 1], 1)) >= weak > 0
        and links[k] < around * (fall + _JUMP * (1 - fall))
    ]
    kept = [z[k] for k in images]
    gaps = {a for a, _ in gaps_in(z, usual_step([section.z for section in volume.sections]))}
    ends = sorted(images)
    jumps = [k for k in jumps if gaps.isdisjoint(z[ends[k] : ends[k + 1]])]
    lost = [(z[order[k]], z[order[k + 1]], links[k]) for k in jumps]
    doubled = {z[twin]: z[first] for twin, first in twins.items()}
    likely = [z[k] for k in order]
    findings = naming.findings(kept, likely, doubled, lost)
    text = _spelt(volume, likely, set(doubled), {a for a, _, _ in lost}) if findings else ""
    volume.order = OrderCheck(findings=findings, likely=text)


def _fall(stack: _Stack) -> float:
    """Measure what share of the kinship of neighbours is left two sections on."""
    is_sound = [
        stack.kinship(k, k + 1) >= _SUSPECT and stack.known.get((k, k + 1), 1) <= stack.least_twin
        for k in range(len(stack) - 1)
    ]
    sound = [k for k, both in enumerate(pairwise(is_sound)) if all(both)]
    if not sound:
        return _USUAL_FALL
    chosen = {sound[(2 * n + 1) * len(sound) // (2 * _SAMPLES)] for n in range(_SAMPLES)}
    stack.measure((k, k + 2) for k in chosen)
    return float(np.median([stack.kinship(k, k + 2) for k in chosen]))


def _spelt(volume: Volume, likely: list[float], dropped: set[float], jumps: set[float]) -> str:
    """Write the likely order in the z of the input, keeping the gaps of an order that was given.

    Sections without images stay in their places. A jump is named by the section before it.
    """
    input_z = {section.z: section.input_z for section in volume.sections}
    every = volume.request.z if volume.request else sorted(input_z.values())
    given = parse_order(volume.aligning.section_order or ":", every)
    moving, gone, before_gap = ({input_z[z] for z in some} for some in (likely, dropped, jumps))
    following, order = iter(likely), Order()
    for each in given:
        if each in moving:
            order.append(z := input_z[next(following)])
            order += [None] * (z in before_gap)
        elif each not in gone:
            order.append(each)
    return spell_order(order, every)
