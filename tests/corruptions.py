"""Ways in which a good section goes wrong.

Those of its matches take a project and a generator. Those of a tile's pixels take the 8-bit images
of all tiles, a row and a generator, and give that tile's new image.
"""

from dataclasses import replace

import cv2
import numpy as np

from napari_montage.core.records.matches import Matches
from napari_montage.core.records.tile_images import HeldArray, TileImage
from napari_montage.images.plane import PlaneOptions, read_plane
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


def planes_of(project):
    tiles, grey = project.tiles, PlaneOptions(grey=True)
    return [
        read_plane(image, tuple(size), tiles.imaging, 0, grey)
        for image, size in zip(tiles.images, tiles.size, strict=True)
    ]


def spoilt(project, row, spoil, rng):
    """Change the pixels of one tile, and forget all matches."""
    pixels = spoil([plane.pixels for plane in planes_of(project)], row, rng)
    images = list(project.tiles.images)
    images[row] = TileImage(found=True, array=HeldArray(values=pixels))
    project = replace(project, tiles=replace(project.tiles, images=tuple(images)))
    return keeping(project, np.zeros(len(project.matches), bool))


def noisy(pixels, rng, noise=6):
    noise = noise * rng.standard_normal(pixels.shape, np.float32)
    return np.clip(pixels + noise, 0, 255).round().astype(np.uint8)


def blurred(sigma_px, noise=6):
    return lambda images, row, rng: noisy(
        cv2.GaussianBlur(images[row], (0, 0), sigma_px), rng, noise
    )


def overexposed(images, row, rng):
    pixels = images[row]
    return cv2.convertScaleAbs(pixels, alpha=255 / np.quantile(pixels[pixels > 8], 0.6))


def torn(images, row, rng, gap_px=25):
    """Move the lower half of a tile to the right."""
    pixels = images[row].copy()
    pixels[len(pixels) // 2 :, gap_px:] = images[row][len(pixels) // 2 :, :-gap_px]
    return pixels


SPOILT_IMAGES = {
    "constant": (lambda images, row, rng: np.full_like(images[row], 77), "blank tile"),
    "noise": (lambda images, row, rng: noisy(np.full_like(images[row], 90), rng), "blank tile"),
    "copied": (lambda images, row, rng: images[row - 1], "duplicated tile"),
    "imaged twice": (lambda images, row, rng: noisy(images[row - 1], rng), "duplicated tile"),
    "overexposed": (overexposed, "saturated tile"),
    "blurred by 2 px": (blurred(2), "defocused tile"),
    "blurred by 6 px": (blurred(6), "defocused tile"),
}
"""Each with the kind of problem that it is."""
