"""A line along each seam, with what the pixels say of it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.arrays import Floats, Mask
from napari_montage.core.geometry.overlaps import common_boxes
from napari_montage.core.geometry.tile_maps import CoordinateFrame
from napari_montage.core.quality.seams import SeamState
from napari_montage.core.records.project import Project
from napari_montage.workflow.outputs.tables import Table, seams_table

from .display import ShownSection

_LENGTH = 0.7
"""A line spans this share of its overlap, so that it keeps clear of the seams across it."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SeamLines:
    """The seams of one section in one placement.

    Attributes
    ----------
    table
        Their P rows of `seams_table`.
    middles, steps : (P, 2) arrays
        The middle of each line in the world, and the vector from one end to the other.
    """

    table: Table
    middles: Floats
    steps: Floats

    @property
    def has_verdict(self) -> Mask:
        """Which seams the pixels have told of: by a gap, or as torn."""
        is_torn: Mask = self.table["state"] == SeamState.TORN.value
        return is_torn | np.isfinite(self.table["worst_px"])


def seam_lines(frame: ShownSection, now: Project, z: float) -> SeamLines:
    """Judge the placement of a frame by all that has been measured of a project by now."""
    solution = frame.project.solution
    solution = solution and replace(solution, transforms=frame.transforms)
    project = replace(frame.project, solution=solution, seams=now.seams, settings=now.settings)
    tiles, table = project.tiles, seams_table(project)
    pairs = np.column_stack([tiles.rows(table[end].tolist()) for end in ("first", "second")])
    here = ((tiles.z == z) & ~project.controls.excluded)[pairs].all(1)
    table, pairs = {name: column[here] for name, column in table.items()}, pairs[here]
    if not len(pairs):
        return SeamLines(table=table, middles=np.zeros((0, 2)), steps=np.zeros((0, 2)))
    boxes = common_boxes(tiles, frame.transforms, pairs)
    size, middle = abs(boxes.high - boxes.low), (boxes.low + boxes.high) / 2
    # Where four tiles meet, two overlaps of corners lie on one spot. Their lines make a cross.
    slant = np.sign(middle - tiles.centres[pairs[:, 0]]) * (1, -1)
    way = np.where(boxes.is_seam[:, None], np.eye(2)[size.argmax(1)], slant)
    reach = _LENGTH / 2 * size * way
    points = np.stack([middle - reach, middle + reach], axis=1)
    world = frame.maps.forward(pairs[:, :1], points, CoordinateFrame.LAST)
    return SeamLines(table=table, middles=world.mean(1), steps=world[:, 1] - world[:, 0])
