"""Tasks that draw the sections of an aligned volume into an export. Their store is the export's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from napari_montage.core.errors import Progress, silent
from napari_montage.core.records.ledger import Omission
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Rendering
from napari_montage.drawing.scene import Scene, Window
from napari_montage.drawing.usual import Greys
from napari_montage.formats.mosaics.unfinished import Unfinished
from napari_montage.formats.mosaics.zarr_writing import Pyramid
from napari_montage.images.files.contents import unused_contents
from napari_montage.images.pool import on_one_thread
from napari_montage.volume.inputs.options import Changes, with_changes
from napari_montage.volume.inputs.sources import stamp_of
from napari_montage.volume.runner.records import Placement
from napari_montage.volume.runner.store import Store
from napari_montage.workflow.brightness import with_brightness
from napari_montage.workflow.inputs import loading
from napari_montage.workflow.outputs import planning
from napari_montage.workflow.outputs.drawn import Drawn
from napari_montage.workflow.outputs.stacking import mosaics_of

from .final_transforms import placed_maps

_CLOSE_PX = 0.05
"""A cubic for each tile stands in for a field that it follows so closely, as it draws faster."""


@dataclass(frozen=True, kw_only=True)
class Placed:
    """A section of the volume in some folder, and how its images are to be read.

    Attributes
    ----------
    images
        Where to look for the images that are missing.
    changes
        The options of reading that override its own.
    """

    folder: str
    z: float
    project: str
    placement: str
    images: str | None
    changes: Changes

    def read(self) -> Project:
        """Give its montage."""
        project = with_changes(Store(Path(self.folder)).project(self.project), self.changes)
        images = self.images
        return project if images is None else loading.with_image_folder(project, Path(images))

    def stamp(self) -> str:
        """Sum up the files that it is drawn from."""
        return stamp_of(path for image in self.read().tiles.images for path in image.files)

    def scene(self, options: Rendering | None = None) -> Scene:
        """Give it as it lies in the volume, with the brightness that some options ask for."""
        project = self.read()
        if options is not None:
            project = with_brightness(replace(project, rendering=options))
        placement = Placement.read(Store(Path(self.folder)), self.placement)
        maps = placed_maps(project.tiles, placement).simplified(_CLOSE_PX)
        rows = np.flatnonzero(~project.controls.excluded)
        return Scene.of(project, maps.transforms, rows, maps.tiles)


@dataclass(frozen=True, kw_only=True)
class Job:
    """What all sections of an export share."""

    window: Window
    options: Rendering
    greys: Greys
    pyramid: Pyramid

    def packed(self) -> bytes:
        """Give it as the plain data that a task takes."""
        return msgspec.msgpack.encode(self, enc_hook=_plain)

    @classmethod
    def unpacked(cls, data: bytes) -> Job:
        """Undo `packed`."""
        return msgspec.msgpack.decode(data, type=cls, dec_hook=lambda _, name: np.dtype(name))


def _plain(value: Any) -> Any:
    return value.str if isinstance(value, np.dtype) else value.item()


@dataclass(frozen=True, kw_only=True)
class Done:
    """The account of one section: as in `Drawn`, then what its files hold besides."""

    lost: list[str]
    omissions: list[Omission]
    padded: list[str]
    unused: list[Omission]
    extremes: dict[int, list[float]]


def unused_in(scene: Scene) -> list[Omission]:
    """Look into the files of a scene for what is not drawn."""
    return unused_contents([scene.tiles.images[row] for row in scene.rows])


def draw_section(store: Store, job: bytes, section: Placed, planes: tuple[int, int]) -> Done:
    """Draw a section on a worker, into the planes from one number up to another."""
    with on_one_thread():
        return drawn_into(store, job, section, planes, silent)


def drawn_into(
    store: Store, packed: bytes, section: Placed, planes: tuple[int, int], progress: Progress
) -> Done:
    """Do that on all cores, with progress."""
    job, account = Job.unpacked(packed), Drawn()
    scene = section.scene(job.options)
    plan = planning.Plan(
        sections=dict.fromkeys(range(*planes), planning.Section(section.z, lambda: scene)),
        window=job.window,
        options=job.options,
        axes=job.pyramid.axes,
    )
    pictures = ((at, each.stream) for at, each in mosaics_of(plan, account, progress, job.greys))
    extremes = Unfinished(store.folder).add(job.pyramid, pictures, range(*planes))
    return Done(
        lost=account.lost,
        omissions=account.omissions,
        padded=account.padded,
        unused=unused_in(scene),
        extremes=extremes,
    )


def join_slab(store: Store, job: bytes, slab: str) -> None:
    """Join the shards that several sections share."""
    Unfinished(store.folder).join(Job.unpacked(job).pyramid, slab)
