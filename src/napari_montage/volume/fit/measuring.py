"""Tasks that compare two sections in the pixels, through the transforms that are written."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from napari_montage.core.arrays import Floats
from napari_montage.core.records.project import Project
from napari_montage.drawing.scene import Scene
from napari_montage.matching.across.comparing import Comparison, compare
from napari_montage.volume.runner.records import Placement
from napari_montage.volume.runner.store import Store
from napari_montage.volume.tasks.final_transforms import placed_maps

from .records import Fit

_LIMIT_PX = 5.0
"""In raw pixels. Real neighbours that are well aligned still lie 2 to 3.5 px apart in the median,
since their tissue runs obliquely; across a lost section, twice that."""
_FAR = 3.0
"""So many times the limit is a fault even in a small part of a section."""
_LEAST_AROUND = 5
"""Of the nine cells around one, so many must have a shift, or its own may be chance."""


@dataclass(frozen=True, kw_only=True)
class Placed:
    """A section in the volume: the files of its montage and placement, and its images' stamp."""

    z: float
    project: str
    placement: str
    stamp: str


@dataclass(frozen=True, eq=False, kw_only=True)
class FitMaps(Comparison):
    """A comparison, with the shift in world pixels beyond which a cell does not fit."""

    limit_px: float

    @property
    def is_off(self) -> np.ndarray:
        """Mask the ``(R, C)`` cells beyond the limit, or beyond what a coarse level can tell."""
        return self.distance > np.maximum(self.limit_px, self.step)

    def put(self, store: Store) -> str:
        """Keep the maps, and give their name."""
        return store.put(**vars(self))

    @classmethod
    def read(cls, store: Store, name: str) -> FitMaps:
        """Read what `put` has kept."""
        arrays = store.arrays(name)
        spacing, limit_px = float(arrays.pop("spacing")), float(arrays.pop("limit_px"))
        return cls(spacing=spacing, limit_px=limit_px, **arrays)


def placed_scene(store: Store, project: Project, placement: str) -> Scene:
    """Give a section as it lies in the volume, with its fields, parts and masks."""
    maps = placed_maps(project.tiles, Placement.read(store, placement))
    rows = np.flatnonzero(~project.controls.excluded)
    return Scene(tiles=maps.tiles, transforms=maps.transforms, rows=rows)


def scene_of(store: Store, section: Placed) -> Scene:
    """Read such a scene."""
    return placed_scene(store, store.project(section.project), section.placement)


def measure_fit(store: Store, first: Placed, second: Placed, apart: float) -> Fit:
    """Compare two sections that lie so many usual steps apart in z, and keep the maps."""
    maps = maps_between(scene_of(store, first), scene_of(store, second), apart)
    return replace(figures_of(maps, second.z), maps=maps.put(store))


def maps_between(a: Scene, b: Scene, apart: float) -> FitMaps:
    """Compare two sections, and set the limit for their distance in z."""
    scale = max(float(np.median(scene.scales[scene.rows])) for scene in (a, b))
    return FitMaps(limit_px=_LIMIT_PX * scale * apart, **vars(compare(a, b)))


def figures_of(maps: FitMaps, other_z: float) -> Fit:
    """Sum the maps up."""
    steady = _borne_out(maps.shift)
    found = np.isfinite(maps.distance) & np.isfinite(steady)
    patches = ndimage.label(steady > _FAR * np.fmax(maps.limit_px, maps.step))[0]
    distances, is_any = maps.distance[found], bool(found.any())
    worst = np.unravel_index(np.nan_to_num(steady).argmax(), steady.shape)
    return Fit(
        other_z=other_z,
        cells=int(np.isfinite(maps.likeness).sum()),
        found=int(found.sum()),
        likeness=float(maps.likeness[found].mean()) if is_any else None,
        best_likeness=float(maps.best_likeness[found].mean()) if is_any else None,
        kinship=maps.kinship(),
        shift_median_px=float(np.median(distances)) if is_any else None,
        shift_p95_px=float(np.quantile(distances, 0.95)) if is_any else None,
        limit_px=maps.limit_px,
        share_off=float(maps.is_off[found].mean()) if is_any else 0.0,
        far_cells=int(np.bincount(patches.ravel())[1:].max(initial=0)),
        worst_px=float(max(steady[worst], np.median(distances))) if is_any else None,
        worst_at=(maps.origin + maps.spacing * np.array(worst[::-1])).tolist() if is_any else None,
    )


def _borne_out(shift: np.ndarray) -> Floats:
    """Give the length of the median shift around each cell; NaN where too few have one."""
    padded = np.pad(shift, ((1, 1), (1, 1), (0, 0)), constant_values=np.nan)
    around = sliding_window_view(padded, (3, 3), axis=(0, 1))
    lengths, least = np.full(shift.shape[:2], np.nan), min(_LEAST_AROUND, *shift.shape[:2])
    for row, windows in enumerate(around):  # A row at a time, since a window copies nine times.
        values = np.sort(windows.reshape(len(windows), 2, 9))
        number = np.isfinite(values[:, 0]).sum(1)
        middle = np.take_along_axis(values, (number // 2)[:, None, None], axis=2)[..., 0]
        lengths[row] = np.where(number >= least, np.hypot(*middle.T), np.nan)
    return lengths
