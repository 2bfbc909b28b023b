"""Decide what an export shows: its window, its axes, and the tiles in each of its layers.

Files and lazy arrays follow one plan, and so have the same pixels.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask
from napari_montage.core.errors import MontageError, Progress, count
from napari_montage.core.geometry.overlaps import find_overlaps
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.layout.sections import Sections, listed, name_of
from napari_montage.core.records.layers import Layer
from napari_montage.core.records.ledger import Kind, Omission
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Rendering
from napari_montage.core.records.tile_images import Imaging
from napari_montage.core.records.tiles import Tiles
from napari_montage.drawing.mosaic import Mosaic, whole_window
from napari_montage.drawing.scene import Scene, Window
from napari_montage.drawing.usual import Greys
from napari_montage.formats.mosaics.contents import Axes, Place
from napari_montage.formats.renderws.resolution import nanometres_per_z
from napari_montage.formats.renderws.tile_specs import as_stated
from napari_montage.workflow.brightness import with_brightness

_MOST_EMPTINESS = 30_000
"""A canvas so many times larger than its tiles, none of which overlap, is taken for a mistake."""
_MOST_PIXELS = 1e13
"""Ten terapixels: a canvas beyond this comes from a mistake in the positions or the scale."""
_MOST_THICKNESS_NM = 1e12
"""A kilometre, so that only nonsense is refused."""
_WHOLE_STEP = 1e-6
"""A z this near to a whole number of steps lies on them; the rest is rounding."""


@dataclass(frozen=True)
class Section:
    """A section, which is read when its turn comes."""

    z: float
    scene: Callable[[], Scene]


@dataclass(frozen=True, kw_only=True)
class Plan:
    """All layers of an export, on one canvas.

    Attributes
    ----------
    sections
        The section that each plane is drawn from. A lost one has no entry.
    squeeze
        The factor by which the scenes and the window are less high than the world.
    as_matched
        Whether the export has only the picture that the tiles are matched on.
    omissions
        What the export has no room for.
    """

    sections: dict[int, Section]
    window: Window
    options: Rendering
    axes: Axes
    squeeze: float = 1.0
    as_matched: bool = False
    omissions: tuple[Omission, ...] = ()

    @property
    def place(self) -> Place:
        """Where the export lies in the world."""
        window = self.window
        return Place(float(window.x), window.y * self.squeeze, float(window.step), self.squeeze)

    def layers(self) -> list[Layer]:
        """List the layers that have tiles: by time point, then by plane, then by channel."""
        times, channels, _ = self.axes.layers.shape
        return [
            Layer(time, channel, plane)
            for time in range(times)
            for plane in self.sections
            for channel in range(channels)
        ]

    def mosaic(self, at: Layer, scene: Scene, greys: Greys | None, progress: Progress) -> Mosaic:
        """Get ready to draw a layer, given the scene of its section."""
        if not self.as_matched:
            own = at._replace(plane=_one_plane(scene.tiles.imaging)) if self.axes.sections else at
            try:
                scene = scene.at_layer(own)
            except ValueError:
                raise MontageError("It has fewer channels or time points than the first.") from None
        return Mosaic(scene, self.window, self.options, progress, greys)

    def name_of(self, at: Layer) -> str:
        """Name a layer in a sentence. The only one of an export has no name."""
        layers = self.axes.layers
        parts = [f"section {name_of(self.sections[at.plane].z)}"] * bool(self.axes.sections)
        parts += [f"time point {at.time}"] * (layers.times > 1)
        parts += [f"channel {at.channel}"] * (layers.channels > 1)
        parts += [f"plane {at.plane}"] * (layers.planes > 1 and not self.axes.sections)
        return ", ".join(parts).capitalize()

    def as_one_picture(self) -> Plan:
        """Keep only what a PNG can hold, and say what that leaves out."""
        layers = self.axes.layers
        if layers.is_single:
            return self
        numbers = zip(layers.shape, ("time point", "channel", "plane"), strict=True)
        text = (
            f"The tiles have {' and '.join(count(n, noun) for n, noun in numbers if n > 1)}, "
            "but a PNG holds one picture: the one that is matched (--channel, --plane). "
            "Use .ome.tif or .ome.zarr to keep all."
        )
        kind: Kind = "channel" if layers.channels > 1 else "plane"
        omission = Omission(kind=kind, number=len(self.layers()) - 1, text=text, asked=True)
        axes, section = Axes(pixel_aspect=self.axes.pixel_aspect), self.sections[0]
        return replace(
            self, sections={0: section}, axes=axes, as_matched=True, omissions=(omission,)
        )


def chosen_tiles(project: Project, z: float | Sections | None, *, several: bool) -> Mask:
    """Mask the tiles of some sections, or of all, that are not excluded."""
    present, every = ~project.controls.excluded, project.tiles.z
    if z is not None:
        sections = z if isinstance(z, Sections) else Sections.parse(z)
        present[present] = sections.among(every[present], "Choose a section (--z)")
    if np.ptp(every[present]) and not several:
        there = listed(np.unique(every[present]).tolist())
        raise MontageError(f"Choose a section (--z) among {there}; only .ome.zarr holds several.")
    return present


def plan_of(
    project: Project,
    chosen: Mask,
    region: Sequence[float] | None,
    thickness_nm: float | None,
    progress: Progress,
) -> Plan:
    """Plan the export of some tiles: under the solution or, if there is none, as they came."""
    tiles, imaging = project.tiles, project.tiles.imaging
    if project.solution is None:
        tiles, transforms = as_stated(tiles, project.stage)
    else:
        transforms = project.solution.transforms
    # Oblong pixels were stretched for the solve. Undoing that gives the tiles' own pixels back.
    squeeze = imaging.pixel_aspect if imaging.is_stretched and not tiles.section_fields else 1.0
    if squeeze != 1:
        transforms = Transforms(transforms.coefficients / (1, squeeze))
    scene = Scene.of(project, transforms, np.flatnonzero(chosen), tiles)
    if region is None:
        _check_emptiness(scene, chosen)
    every = np.unique(tiles.z[chosen]).tolist()
    whole = whole_window(scene) if len(every) == 1 else window_around(*scene.bounds())
    window = window_in(whole, region, project.rendering.scale)
    scene = replace(scene, estimates=with_brightness(project, progress, chosen).asked_brightness)
    sections = [
        Section(z, partial(replace, scene, rows=scene.rows[tiles.z[scene.rows] == z]))
        for z in every
    ]
    return plan_for(sections, window, project.rendering, tiles, thickness_nm, squeeze=squeeze)


def plan_for(
    sections: list[Section],
    window: Window,
    options: Rendering,
    tiles: Tiles,
    thickness_nm: float | None,
    *,
    squeeze: float = 1.0,
) -> Plan:
    """Plan the export of sections, in order of z. Several make a volume.

    Parameters
    ----------
    tiles
        Of any section. They tell the layers and the shape of the pixels of all.
    thickness_nm
        The distance between planes, in place of what the input says.
    """
    if thickness_nm is not None and not 0 < thickness_nm < _MOST_THICKNESS_NM:
        raise MontageError(f"The thickness is {thickness_nm} nm; it must be above 0.")
    imaging, layers = tiles.imaging, tiles.imaging.layers
    aspect = squeeze if imaging.is_stretched else imaging.pixel_aspect
    plan = partial(Plan, window=window, options=options, squeeze=squeeze)
    if len(sections) == 1:
        layers = replace(layers, plane_step_nm=thickness_nm or layers.plane_step_nm)
        by_plane = dict.fromkeys(range(layers.planes), sections[0])
        return plan(sections=by_plane, axes=Axes(layers=layers, pixel_aspect=aspect))

    planes = _planes(np.array([section.z for section in sections])).tolist()
    by_plane, last = dict(zip(planes, sections, strict=True)), planes[-1]
    if thickness_nm is None and (nm_per_z := nanometres_per_z(tiles.origin)) is not None:
        thickness_nm = nm_per_z * (sections[-1].z - sections[0].z) / last
    axes = Axes(
        layers=replace(layers, planes=last + 1, plane_step_nm=thickness_nm),
        sections=tuple(by_plane[k].z if k in by_plane else None for k in range(last + 1)),
        pixel_aspect=aspect,
    )
    return plan(sections=by_plane, axes=axes, omissions=_unused_planes(imaging))


def window_around(low: Floats, high: Floats) -> Window:
    """Cover a box with whole world pixels, which all sections of a volume can share."""
    return Window.around(np.floor(low + 0.5) - 0.5, high, 1.0)


def window_in(whole: Window, region: Sequence[float] | None, scale: float) -> Window:
    """Cut out a region, given in pixels of a whole mosaic, at a scale."""
    x, y, width, height = (0, 0, whole.width, whole.height) if region is None else region
    if not (np.isfinite([x, y, width, height]).all() and min(width, height) > 0):
        raise MontageError(
            f"The region is {width:g} × {height:g} px at {x:g}, {y:g}; it needs a size above 0."
        )
    low = np.array([whole.x + x, whole.y + y]) - 0.5
    window = Window.around(low, low + (width, height), 1 / scale)
    if window.width * window.height > _MOST_PIXELS:
        raise MontageError(
            f"{window.width:,} × {window.height:,} px is over 10 terapixels; choose a region."
        )
    return window


def _check_emptiness(scene: Scene, chosen: Mask) -> None:
    whole, tiles = whole_window(scene), scene.tiles
    covered = (tiles.size.prod(1) * scene.scales**2)[chosen].sum()
    is_empty = whole.width * whole.height > _MOST_EMPTINESS * covered
    if is_empty and not len(find_overlaps(tiles, scene.transforms, chosen).pairs):
        raise MontageError(
            f"Nothing overlaps, and the mosaic would be {whole.width:,} × {whole.height:,} px, "
            "nearly all empty. The positions may be in a wrong unit; they must be in pixels."
        )


def _planes(z: Floats) -> Indices:
    """Give each section its plane. Where z goes in even steps, a lost one leaves a gap."""
    steps = (z - z[0]) / np.diff(z).min()
    even = abs(steps - steps.round()).max() < _WHOLE_STEP and steps[-1] < 2 * len(z)
    return steps.round().astype(np.intp) if even else np.arange(len(z))


def _one_plane(imaging: Imaging) -> int:
    """Choose the plane that stands for a section: the matched one, or else the middle one."""
    return imaging.plane if isinstance(imaging.plane, int) else imaging.layers.planes // 2


def _unused_planes(imaging: Imaging) -> tuple[Omission, ...]:
    if (planes := imaging.layers.planes) == 1:
        return ()
    text = (
        f"The tiles have {planes} planes, but the z axis of a volume is its sections. It has plane "
        f"{_one_plane(imaging)} of each (--plane). Export one section (--z) to keep all."
    )
    return (Omission(kind="plane", number=planes - 1, text=text),)
