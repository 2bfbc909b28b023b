"""Measure many overlaps on threads, and tell torn seams from those with nothing to measure."""

from __future__ import annotations

from functools import partial

import numpy as np

from napari_montage.core.arrays import Floats, Indices, as_complex, at_most, complex_median
from napari_montage.core.errors import Progress
from napari_montage.core.geometry.tile_maps import TileMaps
from napari_montage.core.records.seams import SeamSites, Sight, Sites
from napari_montage.images.pool import in_threads
from napari_montage.matching.within.section import Matcher

from .overlap import PairSites, measure_overlap

_TISSUE_SHARE = 0.5
"""A site that is not found is lost, and not flat, if it has this share of the usual energy."""
_SOUGHT_SHARE, _PILOTS = 0.15, 8
"""Sites with less of it are not sought afar. So many overlaps are measured first to learn it."""
_LEAST_LOST = 8
"""A whole overlap is sought afar if so many of its sites are lost, and more than are found."""


def offsets_of(maps: TileMaps, pairs: Indices) -> Floats:
    """Give `SeamSites.offsets` for ``(P, 2)`` pairs."""
    transforms, centres = maps.transforms, maps.tiles.centres
    at, first = as_complex(transforms.apply_each(centres)), pairs[:, 0]
    return transforms.pull_back(first, centres[first], at[pairs[:, 1]] - at[first])


def measure_overlaps(
    matcher: Matcher,
    maps: TileMaps,
    pairs: Indices,
    progress: Progress,
    *,
    held_out: bool,
    search: float,
) -> SeamSites:
    """Cover overlaps with sites. Those of an unreadable tile get none.

    Parameters
    ----------
    matcher
        It reads the images of the maps' tiles. The warps that it has for them may be older.
    pairs : (P, 2) array
        Rows of tiles.
    held_out
        As in `measure_overlap`.
    search
        How far to seek an overlap whose tissue is not found nearby, in pixels; 0 does not.
    """
    tiles, step = maps.tiles, "Measuring seams" if held_out else "Matching densely"
    pairs = pairs[matcher.by_locality(pairs, maps.transforms)]

    def measure(least_energy: float, job: tuple[Indices, complex]) -> PairSites:
        pair, moved = job
        first, second = map(matcher.signals.raw, pair.tolist())
        if first is None or second is None:
            return PairSites.none()
        return measure_overlap(
            maps, pair, (first, second), held_out=held_out, least_energy=least_energy, moved=moved
        )

    def measured(jobs: dict[int, complex], least_energy: float) -> dict[int, PairSites]:
        each = [(pairs[k], moved) for k, moved in jobs.items()]
        results = list(in_threads(partial(measure, least_energy), each, progress, step))
        return dict(zip(jobs, results, strict=True))

    pilots = measured(dict.fromkeys(range(len(pairs))[at_most(len(pairs), _PILOTS)], 0j), 0.0)
    worth_seeking = _SOUGHT_SHARE * _usual_energy(list(pilots.values()))
    rest = measured({k: 0j for k in range(len(pairs)) if k not in pilots}, worth_seeking)
    found = [pilots.get(k) or rest[k] for k in range(len(pairs))]
    least = _TISSUE_SHARE * _usual_energy(found)
    torn = [k for k, sites in enumerate(found) if search and _is_torn(sites, least)]
    if torn:
        moves = _moves(matcher, maps, pairs[torn], search)
        jobs = {k: moved for k, moved in zip(torn, moves, strict=True) if moved}
        for k, sites in measured(jobs, worth_seeking).items():
            found[k] = max(found[k], sites, key=lambda each: np.count_nonzero(each.weight))

    found.append(PairSites.none())  # So that there is always something to join.
    weight, energy = (np.concatenate([getattr(v, n) for v in found]) for n in ("weight", "energy"))
    sight = np.select([weight > 0, energy > least], [Sight.FOUND, Sight.LOST], Sight.FLAT)
    every = Sites(
        pair=np.arange(len(found)).repeat([len(sites.p) for sites in found]),
        p=np.concatenate([sites.p for sites in found]),
        q=np.concatenate([sites.q for sites in found]),
        sight=sight.astype(np.int8),
        weight=weight,
    )
    return SeamSites.of(tiles.ids, pairs, offsets_of(maps, pairs), every)


def _usual_energy(found: list[PairSites]) -> float:
    """Give the energy of tissue: the upper quartile of the found sites, since resin has less."""
    energies = [sites.energy[sites.weight > 0] for sites in found]
    every = np.concatenate([np.zeros(0), *energies])
    return float(np.quantile(every, 0.75)) if len(every) else 0.0


def _is_torn(sites: PairSites, least_energy: float) -> bool:
    lost = np.count_nonzero((sites.weight == 0) & (sites.energy > least_energy))
    return bool(lost >= _LEAST_LOST and lost > np.count_nonzero(sites.weight))


def _moves(matcher: Matcher, maps: TileMaps, pairs: Indices, search: float) -> list[complex]:
    """Find the world vector that would bring the second tile of each pair home, or give 0."""
    transforms, plain = maps.transforms, np.zeros(len(pairs), bool)
    matched = matcher.match(pairs, transforms, search, plain, "Seeking torn seams")
    return [
        0
        if found is None
        else complex_median(as_complex(transforms.apply(a, found.p) - transforms.apply(b, found.q)))
        for (a, b), found in zip(pairs.tolist(), matched, strict=True)
    ]
