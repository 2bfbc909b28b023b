"""Ways in which the matches of a good section go wrong. Each takes a project and a generator."""

from dataclasses import replace

import numpy as np

from napari_montage.core.records.matches import Matches
from tests.helpers import keeping


def mapped(change):
    """Change the points of both ends alike. ``change`` also gets the size of a tile."""

    def corrupt(project, rng):
        m, size = project.matches, project.tiles.size[0]
        return replace(project, matches=replace(m, p=change(m.p, size), q=change(m.q, size)))

    return corrupt


def scaled_at_random(project, rng):
    factor = np.exp(rng.choice([-1, 1]) * rng.uniform(np.log(1.08), np.log(4)))
    return mapped(lambda points, size: points * factor)(project, rng)


def in_world(project, rng):
    m, stage = project.matches, project.stage
    p, q = stage.apply(m.p_tile, m.p), stage.apply(m.q_tile, m.q)
    return replace(project, matches=replace(m, p=p, q=q))


def ends_swapped(project, rng):
    m = project.matches
    return replace(project, matches=replace(m, p=m.q, q=m.p))


def renamed(project, new_rows):
    m = project.matches
    ends = new_rows[m.p_tile], new_rows[m.q_tile]
    return replace(project, matches=Matches.grouped(*ends, m.p, m.q, m.weight))


def two_tiles_swapped(project, rng):
    rows = np.arange(len(project.tiles))
    a, b = rng.choice(rows, 2, replace=False)
    rows[[a, b]] = b, a
    return renamed(project, rows)


def names_off_by_one(project, rng):
    return renamed(project, np.roll(np.arange(len(project.tiles)), 1))


def names_shuffled(project, rng):
    return renamed(project, rng.permutation(len(project.tiles)))


def thinned_to(number):
    def corrupt(project, rng):
        m = project.matches
        rows = [rng.choice(np.flatnonzero(m.pair == k), number, False) for k in range(len(m.pairs))]
        return keeping(project, np.isin(np.arange(len(m)), rows))

    return corrupt


def most_matches_dropped(project, rng):
    return keeping(project, rng.random(len(project.matches)) < rng.uniform(0.03, 0.3))


def pairs_dropped(project, rng):
    m = project.matches
    return keeping(project, (rng.random(len(m.pairs)) < rng.uniform(0.4, 0.8))[m.pair])


def one_false_pair_holds_a_corner(project, rng):
    m = project.matches
    q = m.q + (m.pair == 0)[:, None] * rng.choice([-1, 1], 2) * rng.uniform(0.2, 0.3) * 512
    return keeping(replace(project, matches=replace(m, q=q)), (m.p_tile != 0) | (m.pair == 0))


MISREAD = {
    "halved": (mapped(lambda points, size: points / 2), "0.50 times as far"),
    "doubled": (mapped(lambda points, size: points * 2), "2.00 times as far"),
    "in world coordinates": (in_world, "world coordinates"),
    "p and q swapped": (ends_swapped, "p and q may be swapped"),
    "x and y swapped": (mapped(lambda points, size: points[:, ::-1]), "x and y may be swapped"),
    "y from the bottom": (
        mapped(lambda points, size: points * (1, -1) + (0, size[1])),
        "from the bottom",
    ),
    "x from the right": (
        mapped(lambda points, size: points * (-1, 1) + (size[0], 0)),
        "from the right",
    ),
}
"""Those whose cause the verdict can name, with words that it must hold."""

CORRUPTIONS = {name: corrupt for name, (corrupt, _) in MISREAD.items()} | {
    "scaled": scaled_at_random,
    "from the tile's centre": mapped(lambda points, size: points - size / 2),
    "as shares of a tile": mapped(lambda points, size: points / size),
    "two tiles swapped": two_tiles_swapped,
    "names off by one": names_off_by_one,
    "names shuffled": names_shuffled,
    "one match a pair": thinned_to(1),
    "two matches a pair": thinned_to(2),
    "most matches dropped": most_matches_dropped,
    "pairs dropped": pairs_dropped,
    "a false pair holds a corner": one_false_pair_holds_a_corner,
}
