"""Tiles with time points, channels and planes, cut from a known picture."""

from dataclasses import replace

import numpy as np

from napari_montage.core.records.layers import Frames, Layers
from napari_montage.core.records.tile_images import HeldArray, TileImage
from napari_montage.simulate.tissue import tissue
from napari_montage.workflow.inputs.arrays import from_arrays

NAMES = ("DAPI", 'Réticulum <&"µ">', "BSE")
COLOURS = ((0, 0, 255), (0, 255, 0), (255, 128, 0))
STARTS = [(0, 0), (500, 0), (0, 60), (500, 60)]
ORIGIN = np.array([-300.0, 700.0])


def truth(times=1, channels=3, planes=5):
    """A ``(t, c, z, 141, 1101)`` picture of 16 bits, in which no two layers are alike."""
    base = tissue((141, 1101), np.random.default_rng(0)).clip(10, 255).astype(np.uint16)
    layers = [np.roll(base, 17 * k, 1) * 100 + k for k in range(times * channels * planes)]
    return np.reshape(layers, (times, channels, planes, *base.shape))


def layered(picture, sections=1, **imaging):
    """Cut 2 × 2 tiles from such a picture. Each further section is brighter by 1,000."""
    times, channels, planes = picture.shape[:3]
    stacks = [
        picture[..., y : y + 81, x : x + 601] + 1000 * z for z in range(sections) for x, y in STARTS
    ]
    project = from_arrays([each[0, 0, 0] for each in stacks], ORIGIN + STARTS * sections)
    frames = Frames(axes="tz", lengths=(times, planes), samples=channels)
    images = tuple(
        TileImage(found=True, array=HeldArray(values=each, axes="tczyx"), frames=frames)
        for each in stacks
    )
    layers = Layers(
        times=times,
        channels=channels,
        planes=planes,
        names=NAMES[:channels],
        colours=COLOURS[:channels],
        plane_step_nm=300.0,
        time_step_s=2.5,
    )
    imaging = replace(project.tiles.imaging, **{"pixel_size_nm": 4.0, "layers": layers} | imaging)
    z = np.arange(sections, dtype=float).repeat(len(STARTS))
    return replace(project, tiles=replace(project.tiles, images=images, imaging=imaging, z=z))
