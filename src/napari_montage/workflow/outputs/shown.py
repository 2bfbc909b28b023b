"""Write the channels that a canvas shows, as it shows them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from napari_montage.core.errors import MontageError, Progress
from napari_montage.core.records.layers import Layer, Layers
from napari_montage.drawing.mosaic import Mosaic, whole_window
from napari_montage.drawing.scene import Scene
from napari_montage.drawing.usual import Greys
from napari_montage.formats.mosaics.contents import Axes
from napari_montage.workflow.session.display import ShownChannel

from .drawn import Drawn
from .exporting import MOSAIC_SUFFIXES
from .planning import Plan, Section
from .saving import check_target
from .stacking import write_plan


@dataclass(frozen=True, kw_only=True)
class _ChannelPlan(Plan):
    """The export of some channels, in the plane that is matched."""

    channels: tuple[int, ...]

    def mosaic(self, at: Layer, scene: Scene, greys: Greys | None, progress: Progress) -> Mosaic:
        return super().mosaic(at, scene.in_channel(self.channels[at.channel]), greys, progress)


def write_shown(path: Path, shown: Sequence[ShownChannel], progress: Progress) -> Drawn:
    """Write channels of one scene into one file, at full resolution and at any size."""
    project, scene = shown[0].project, shown[0].scene
    if any(each.scene.transforms is not scene.transforms for each in shown):
        raise MontageError("These layers show different mosaics. Save them one at a time.")
    if not len(scene.rows):
        raise MontageError("There is nothing to save: every tile of this section is excluded.")
    target = check_target(project, path, MOSAIC_SUFFIXES, overwrite=False)
    imaging, channels = scene.tiles.imaging, tuple(sorted({each.channel for each in shown}))
    names, colours = imaging.layers.names, imaging.layers.colours
    layers = Layers(
        channels=len(channels),
        names=names and tuple(names[number] for number in channels),
        colours=colours and tuple(colours[number] for number in channels),
    )
    plan = _ChannelPlan(
        sections={0: Section(float(scene.tiles.z[scene.rows[0]]), lambda: scene)},
        window=whole_window(scene),
        options=project.rendering,
        axes=Axes(
            layers=layers, pixel_aspect=1.0 if imaging.is_stretched else imaging.pixel_aspect
        ),
        as_matched=True,
        channels=channels,
    )
    return write_plan(target, plan, progress)
