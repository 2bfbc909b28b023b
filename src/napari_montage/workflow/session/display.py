"""What a viewer shows and what a click hits, worked out without any viewer."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Indices, Mask, as_complex
from napari_montage.core.geometry.overlaps import common_boxes
from napari_montage.core.geometry.polynomials import Transforms, monomials
from napari_montage.core.geometry.tile_maps import (
    CoordinateFrame,
    TileMaps,
    from_tile_frame,
    to_tile_frame,
)
from napari_montage.core.layout import graph
from napari_montage.core.masks.parts import own_corners
from napari_montage.core.quality.measures import Quality, deformation, measure
from napari_montage.core.quality.problem_kinds import Problem
from napari_montage.core.records.project import Project
from napari_montage.core.records.tiles import Tiles
from napari_montage.drawing.rims import rims_of
from napari_montage.drawing.scene import Scene
from napari_montage.images.store import ImageStore

_MOST_TRACED = 50
"""A view of more tiles is too far out to show their bends."""
_CLOSE_UP_PX = 150.0
"""Half the side of a close-up of a seam, at which single pixels can still be seen."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ShownSection:
    """One placement of a project's tiles, with its statistics over the matches in use."""

    project: Project
    transforms: Transforms
    quality: Quality
    used: Mask
    lam: float | None = None
    is_exact: bool = True

    @classmethod
    def of(cls, project: Project, placement: str) -> ShownSection:
        """Measure the ``"stage"``, the ``"prior"`` or the ``"solution"``."""
        solution = project.solution
        if solution is None:
            transforms, used = project.stage, project.eligible()
            nominal = np.where(transforms.pose(project.tiles.centres)[1], -1.0, 1.0)
        elif placement == "solution":
            return cls(
                project=project,
                transforms=solution.transforms,
                quality=solution.quality,
                used=solution.used,
                lam=solution.lam,
            )
        else:
            transforms = solution.prior if placement == "prior" else project.stage
            used, nominal = solution.used, solution.nominal_area
        shape = deformation(project.tiles, transforms, nominal, ~project.controls.excluded)
        return cls(
            project=project,
            transforms=transforms,
            quality=measure(project.matches, used, transforms, shape),
            used=used,
        )

    def with_transforms(self, transforms: Transforms) -> ShownSection:
        """Move tiles for show, keeping the statistics."""
        return replace(self, transforms=transforms, is_exact=False)

    @cached_property
    def maps(self) -> TileMaps:
        """The whole map of each tile in this placement."""
        return TileMaps(tiles=self.project.tiles, transforms=self.transforms)

    def ends_of(self, rows: Indices | slice) -> tuple[Floats, Floats]:
        """Give the ``(n, 2)`` world positions of the p and the q ends of some matches."""
        matches, frame = self.project.matches, CoordinateFrame.LAST
        return (
            self.maps.forward(matches.p_tile[rows], matches.p[rows], frame),
            self.maps.forward(matches.q_tile[rows], matches.q[rows], frame),
        )

    @cached_property
    def has_residual(self) -> bool:
        """Whether any match is in use. Without one, a residual of 0 would mean nothing."""
        return bool(self.used.any())

    @cached_property
    def ends(self) -> tuple[Floats, Floats]:
        """The ``(M, 2)`` world positions of the p and the q ends."""
        return self.ends_of(slice(None))

    @cached_property
    def centres(self) -> Floats:
        """The ``(N, 2)`` world centres."""
        return self.maps.centres(np.arange(len(self.transforms)))

    def middles(self, rows: Indices) -> Floats:
        """Give the ``(R, 2)`` world centres of some tiles. That of a part lies amid the part."""
        tiles = self.project.tiles
        if not any(tiles.images[row].part for row in rows.tolist()):
            return self.maps.centres(rows)
        return self.maps.forward(rows, own_corners(tiles)[rows].mean(1), CoordinateFrame.LAST)

    def outlines(self, rows: Indices) -> list[Floats]:
        """Trace some tiles in the world, as ``(R, n, 2)`` groups; with bends if they are few."""
        is_straight = self.maps.is_affine or len(rows) > _MOST_TRACED
        return [
            self.maps.forward(group[:, None], points, CoordinateFrame.LAST)
            for group, points in rims_of(self.project.tiles, rows, 1 if is_straight else 4)
        ]

    def residuals(self, rows: Indices) -> tuple[Floats, Complexes]:
        """Give the q ends of some matches, and the vectors to their p ends at the mean scale."""
        p, q = self.ends_of(rows)
        return q, as_complex(p - q) / self.quality.deformation.scale

    def rejected_pairs(self) -> Indices:
        """List the matches of the pairs that are out of use although their tiles take part."""
        matches, controls = self.project.matches, self.project.controls
        unused = np.bincount(matches.pair, self.used, len(matches.pairs)) == 0
        unused &= ~(controls.placed | controls.excluded)[matches.pairs].any(1)
        return np.flatnonzero(unused[matches.pair])

    def in_section(self, z: float) -> Mask:
        """Mask the matches with an end in a section."""
        matches = self.project.matches
        return (self.project.tiles.z[matches.pairs] == z).any(1)[matches.pair]

    def thinned(self, z: float, low: Floats, high: Floats, most: int) -> Indices:
        """Choose at most so many used matches in a box: the worst third, and an even sample."""
        p, q = self.ends
        rows = np.flatnonzero(self.used & self.in_section(z) & inside(q, low, high))
        if len(rows) <= most:
            return rows
        size = abs(as_complex(p)[rows] - as_complex(q)[rows])
        ranked = np.argpartition(size, -(most // 3))
        rest = np.delete(rows, ranked[-(most // 3) :])
        even = rest[np.linspace(0, len(rest) - 1, most - most // 3).astype(np.intp)]
        return np.concatenate([even, rows[ranked[-(most // 3) :]]])


@dataclass(frozen=True, eq=False, kw_only=True)
class ShownChannel:
    """One channel of a project's tiles, as a scene has them, and what their volume objects to."""

    project: Project
    scene: Scene
    channel: int
    misfits: tuple[str, ...] = ()


def furthest_move(old: ShownSection, new: ShownSection) -> float:
    """Bound how far any point lies apart in two frames, quickly. It is infinite for other tiles."""
    tiles, before, after = new.project.tiles, old.transforms, new.transforms
    if old.project.tiles is not tiles or before.terms != after.terms:
        return np.inf
    return _furthest(before, after, _reach(tiles))


@lru_cache(1)
def _reach(tiles: Tiles) -> float:
    return float(abs(tiles.corners).max())


@lru_cache(2)  # Several layers ask at each step of a drag.
def _furthest(before: Transforms, after: Transforms, reach_px: float) -> float:
    change = abs(after.coefficients - before.coefficients).reshape(len(after), -1)
    by_term = monomials(np.full(2, reach_px), after.terms)
    return max(float((change[:, axis::2] @ by_term).max()) for axis in (0, 1))


def inside(points: Floats, low: Floats, high: Floats) -> Mask:
    """Mask the points in a box."""
    x, y = points.T
    return (x >= low[0]) & (x <= high[0]) & (y >= low[1]) & (y <= high[1])


def fitting_magnification(frame: ShownSection) -> float:
    """Choose 1, 2, 5, 10 ... so that a mean residual is drawn a twentieth of a tile long."""
    ideal = (
        0.1
        * float(np.median(frame.project.tiles.halves))
        / max(frame.quality.mean_residual_px, 0.02)
    )
    steps = np.outer(10.0 ** np.arange(5), [1, 2, 5]).ravel()
    return float(steps[abs(np.log(steps / ideal)).argmin()])


def tiles_under(scene: Scene, store: ImageStore, point: Floats) -> list[int]:
    """List the tiles under a point, topmost first. Those with padding or paint there come last."""

    def is_padding(row: int) -> bool:
        (plane, _), raw = store.peek(row, 0), scene.maps.inverse(row, point)
        if plane is None or plane.valid is None:
            return not scene.tiles.images[row].shows(raw)
        x, y = ((raw + 0.5) / plane.step).astype(int)
        return not plane.valid[min(y, len(plane.valid) - 1), min(x, plane.valid.shape[1] - 1)]

    return sorted(scene.tiles_at(point), key=is_padding)


def seam_among(frame: ShownSection, rows: list[int]) -> tuple[int, int] | None:
    """Choose the two of some stacked tiles that overlap most."""
    pairs = np.array([(a, b) for a in rows for b in rows if a < b], np.intp).reshape(-1, 2)
    if not len(pairs):
        return None
    boxes = common_boxes(frame.project.tiles, frame.transforms, pairs)
    a, b = pairs[(boxes.high - boxes.low).clip(0).prod(1).argmax()].tolist()
    return a, b


def nearest_end(
    frame: ShownSection, rows: Indices, point: Floats, reach: float
) -> tuple[int, int] | None:
    """Find the match end within reach of a point: its row, and 0 for p or 1 for q."""
    ends = np.stack(frame.ends_of(rows))
    distance = abs(as_complex(ends - point))
    if not distance.size or distance.min() > reach:
        return None
    end, place = np.unravel_index(distance.argmin(), distance.shape)
    return int(rows[place]), int(end)


def to_tile(frame: ShownSection, row: int, point: Floats) -> Floats:
    """Map a world point into the frame of a tile's matches."""
    return frame.maps.inverse(row, point[None], CoordinateFrame.LAST)[0]


def to_world(frame: ShownSection, row: int, point: Floats) -> Floats:
    """Undo `to_tile`."""
    return frame.maps.forward(row, point[None], CoordinateFrame.LAST)[0]


def same_warps(tiles: Tiles, other: Tiles) -> bool:
    """Say, quickly, whether two snapshots of some tiles are known to have the same tile frames."""
    return tiles.lenses is other.lenses and tiles.elastic is other.elastic


def carried(old: Tiles, new: Tiles, row: int, point: Floats) -> Floats:
    """Follow a point of a tile's frame across a correction, so that it stays on its pixel."""
    if same_warps(old, new):
        return point
    raw = from_tile_frame(old, row, point[None], CoordinateFrame.RAW)
    return to_tile_frame(new, row, raw, CoordinateFrame.RAW)[0]


def island_of(frame: ShownSection, rows: Indices) -> Indices:
    """List the tiles that matches tie to some tiles, or that were placed by hand with them."""
    matches, placed = frame.project.matches, frame.project.controls.placed
    tied = np.bincount(matches.pair, frame.used, len(matches.pairs)) > 0
    labels = graph.components(len(placed), matches.pairs[tied | placed[matches.pairs].all(1)])
    return np.flatnonzero(np.isin(labels, labels[rows]))


def focus_box(
    frame: ShownSection, tiles: tuple[int, ...], *, is_seam: bool
) -> tuple[Floats, Floats]:
    """Give the world box of a seam, or of some tiles."""
    rows, known = np.array(tiles), frame.project.tiles
    corners = own_corners(known)[rows]
    points = frame.maps.forward(rows[:, None], corners, CoordinateFrame.LAST).reshape(-1, 2)
    if is_seam:
        box = common_boxes(known, frame.transforms, rows[None])
        if (box.high > box.low).all():
            common = box_corners(box.low[0], box.high[0])
            points = frame.maps.forward(rows[0], common, CoordinateFrame.LAST)
    return points.min(0), points.max(0)


def problem_box(frame: ShownSection, problem: Problem) -> tuple[Floats, Floats]:
    """Give the world box to look at: around the problem's own place, or else around its tiles."""
    if problem.at is None:
        return focus_box(frame, problem.tiles, is_seam=problem.is_seam)
    half = float(frame.project.tiles.halves[list(problem.tiles)].max())
    reach = min(half, _CLOSE_UP_PX) if problem.is_seam else half
    return np.subtract(problem.at, reach), np.add(problem.at, reach)


def box_corners(low: Floats, high: Floats) -> Floats:
    """List the corners of a box, clockwise."""
    return np.array([low, [high[0], low[1]], high, [low[0], high[1]]])


def about(pivot: Floats, angle: float) -> tuple[complex, complex]:
    """Give the turn and the shift of a rotation about a point, clockwise on screen."""
    turn = complex(np.exp(1j * angle))
    return turn, (1 - turn) * complex(*pivot)


def swept_angle(pivot: Floats, start: Floats, end: Floats) -> float:
    """Measure the angle that a drag sweeps about a point."""
    return float(np.angle(complex(*(end - pivot)) * complex(*(start - pivot)).conjugate()))


def describe_tile(frame: ShownSection, row: int) -> str:
    """Say what a hovered tile is."""
    project, quality = frame.project, frame.quality
    controls = project.controls
    states = [name for name in ("frozen", "placed", "excluded") if getattr(controls, name)[row]]
    if controls.stiffness[row] != 1:
        states.append(f"λ × {controls.stiffness[row]:g}")
    residual = quality.tile_residual_px[row]
    figures = [f"area {quality.deformation.area[row]:.4f}"] if frame.has_residual else []
    figures.append(f"residual {residual:.2f} px" if residual else "no residual")
    return f"{project.tiles.ids[row]}: {', '.join([*figures, *states])}"


def describe_frame(frame: ShownSection) -> str:
    """Give the residual and the deformation; nothing, if no match bears them out."""
    if not frame.has_residual:
        return ""
    shape = frame.quality.deformation
    return (
        f"Residual {frame.quality.mean_residual_px:.2f} px, area {100 * shape.mean_area:.1f} "
        f"± {shape.mean_deviation:.2%}, shear {min(shape.worst_shear - 1, 99):.2%}"
    )


def describe_change(label: str, before: ShownSection, after: ShownSection) -> str:
    """Compare residual and deformation across an edit."""
    if not after.has_residual:
        return f"{label}: no match is in use."
    old, new = before.quality.deformation, after.quality.deformation
    residual = f"{after.quality.mean_residual_px:.2f} px"
    if not before.has_residual:
        return f"{label}: residual {residual}."
    return (
        f"{label}: residual {before.quality.mean_residual_px:.2f} → {residual}, "
        f"area deviation {old.mean_deviation:.2%} → {new.mean_deviation:.2%}, "
        f"shear {old.worst_shear - 1:.2%} → {new.worst_shear - 1:.2%}."
    )
