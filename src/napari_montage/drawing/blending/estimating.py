"""Estimate the `Brightness` of a section from its images, in bounded memory."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask, z_curve
from napari_montage.core.brightness.evidence import SURVEY_SIDE, Sightings, Survey
from napari_montage.core.brightness.fit import BrightnessFit
from napari_montage.core.errors import Progress
from napari_montage.core.geometry.overlaps import find_overlaps
from napari_montage.core.masks.parts import first_parts
from napari_montage.core.records.brightness import Brightness, asked_of, channel_of, image_id
from napari_montage.core.records.cameras import cameras_of
from napari_montage.core.records.settings import Rendering
from napari_montage.drawing.scene import Scene, Window
from napari_montage.drawing.usual import Greys, UsualPlanes
from napari_montage.drawing.warp import Source
from napari_montage.images.plane import inverted
from napari_montage.images.pool import in_threads
from napari_montage.images.store import ImageStore

from .sighting import Cells, cells_of, small_levels, survey_of

_MEMORY_MB = 32
"""Room for the small copies of a hundred tiles or so, which is enough along a Z curve."""
_MOST_SURVEYED = 128
"""The median of more tiles of a camera would be no steadier, only slower."""
_MOST_NEGATIVE = 0.01
"""Data with a greater share of negative values are signed: their 0 does not mean darkness."""
_SIGNED_SPREADS = 8
"""Their zero is first sought so many standard deviations of the cells below their median."""
_UNLIKE_SPREAD, _UNLIKE_LEVEL = 4.0, 8.0
"""Two views of a cell that differ by such a factor show dirt or a blank, and not an exposure."""
_USUAL_PERCENTILE = 75
"""The usual level and spread are this percentile, so that a dark background does not set them."""


def estimate_brightness(
    scene: Scene, options: Rendering, progress: Progress, greys: Greys | None = None
) -> Brightness:
    """Estimate what some options ask for, in the scene's channel and the plane that is matched.

    ``greys`` says what the values are to mean, if not what they do in most of these tiles.
    """
    tiles = scene.tiles
    if (layer := tiles.imaging.layer) is not None:
        tiles = replace(tiles, imaging=replace(tiles.imaging, layer=None, channel=layer.channel))
    store = ImageStore(tiles, _MEMORY_MB, stated=greys.stated if greys else None)
    if greys is None:
        step = np.median(2.0 ** small_levels(scene, scene.rows) * scene.scales[scene.rows])
        greys = Greys.of(scene, Window.around(*scene.bounds(), max(float(step), 1e-3)), store)
    black = np.zeros(1, greys.type.dtype)
    dark = float((inverted(black) if tiles.imaging.invert else black)[0])
    return brightness_from(scene, UsualPlanes(store, greys.type), options, progress, dark)


def brightness_from(
    scene: Scene, source: Source, options: Rendering, progress: Progress, dark: float = 0.0
) -> Brightness:
    """Estimate from the planes of a source, in which the grey value ``dark`` means no signal."""
    tiles, family = scene.tiles, first_parts(scene.tiles)
    _, first, image = np.unique(family[scene.rows], return_index=True, return_inverse=True)
    rows, image_of = scene.rows[first], np.zeros(len(tiles), np.intp)
    image_of[scene.rows] = image
    camera = np.unique(cameras_of(tiles)[1][rows], return_inverse=True)[1]
    pairs = overlaps_of(scene)
    step = "Measuring brightness"
    cells = list(in_threads(partial(cells_of, scene, source=source), list(pairs), progress, step))
    maps = [_maps(scene, source, rows[camera == k], progress) for k in range(camera.max() + 1)]
    values = np.concatenate([each.ravel() for each in (*maps, *(c.values for c in cells))])
    zero, unit = _scale_of(values[np.isfinite(values)], dark, invert=tiles.imaging.invert)
    levels = BrightnessFit(
        sightings=_sightings(image_of[pairs], cells, zero, unit),
        camera=camera,
        surveys=[Survey.of((each - zero) / unit) for each in maps],
    ).solve(flat_field=options.flat_field, match_brightness=options.match_brightness)
    return Brightness(
        asked=asked_of(tiles, options),
        channel=channel_of(tiles),
        ids=tuple(image_id(tiles, row) for row in rows.tolist()),
        centres=scene.maps.centres(rows),
        zero=float(zero + unit * levels.zero),
        gain=np.exp(levels.own[:, 0]),
        offset=unit * levels.own[:, 1],
        camera=camera,
        shading=levels.fields[:, 0],
        lift=unit * levels.fields[:, 1],
    )


def overlaps_of(scene: Scene) -> Indices:
    """List the ``(P, 2)`` overlaps along a Z curve, so that a tile is in memory when needed."""
    present = np.isin(np.arange(len(scene.tiles)), scene.rows) & ~scene.is_collapsed
    pairs = find_overlaps(scene.tiles, scene.transforms, present).pairs
    side = max(float(np.median(np.diff(scene.boxes[scene.rows], axis=1))), 1.0)
    return pairs[z_curve(scene.boxes[pairs].mean((1, 2)), side).argsort(kind="stable")]


def _maps(scene: Scene, source: Source, rows: Indices, progress: Progress) -> Floats:
    """Average some of a camera's tiles over cells."""
    chosen = np.random.default_rng(0).permutation(rows)[:_MOST_SURVEYED].tolist()
    found = in_threads(
        partial(survey_of, scene, source=source), chosen, progress, "Finding shading"
    )
    return np.reshape(list(found), (-1, SURVEY_SIDE**2))


def _scale_of(values: Floats, dark: float, *, invert: bool) -> tuple[float, float]:
    """Guess the zero of some grey values, and give their usual distance from it.

    The distance is negative in inverted data, so that a signal always counts upwards.
    """
    sign = -1.0 if invert else 1.0
    signal = sign * (values - dark)
    if not signal.any():
        return dark, sign
    if (signal < 0).mean() > _MOST_NEGATIVE:
        unit = sign * (_SIGNED_SPREADS * float(values.std()) or 1.0)
        return float(np.median(values)) - unit, unit
    return dark, sign * float(np.percentile(abs(signal[signal != 0]), _USUAL_PERCENTILE))


def _sightings(pairs: Indices, cells: list[Cells], zero: float, unit: float) -> Sightings:
    """Join the cells of all overlaps, without those that show different things in their tiles."""
    values, spreads, shares = (
        np.concatenate([np.zeros((0, *shape), np.float32), *(getattr(c, name) for c in cells)])
        for name, shape in (("values", (2,)), ("spreads", (2,)), ("shares", (2, 2)))
    )
    pair = np.arange(len(cells)).repeat([len(each.values) for each in cells])
    values = (values - zero) / unit
    keep = ~(_is_unlike(spreads, _UNLIKE_SPREAD) | _is_unlike(values, _UNLIKE_LEVEL))
    # Where most cells differ, the rest agree only by chance.
    keep &= (np.bincount(pair, keep) > np.bincount(pair) / 2)[pair]
    return Sightings(pairs=pairs, pair=pair[keep], values=values[keep], shares=shares[keep])


def _is_unlike(amounts: Floats, factor: float) -> Mask:
    """Mask the ``(S, 2)`` amounts that differ by a factor, unless both are faint."""
    usual = np.percentile(amounts, _USUAL_PERCENTILE) if amounts.size else 0.0
    return amounts.max(1) > np.maximum(factor * amounts.min(1), usual / factor)
