"""The third stage: solve the tiles of many sections jointly, and bring slabs into one frame."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.arrays import Floats, as_complex
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.layout.sections import part_of
from napari_montage.core.linalg.backends import Backend, choose_backend
from napari_montage.core.linalg.conjugate_gradients import iterative_backend
from napari_montage.core.models import MODEL_BY_NAME
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Controls, Project
from napari_montage.core.records.settings import Settings
from napari_montage.core.solver.tile_solver import Solver
from napari_montage.core.solver.whole_sections import place_bodies, plain_tiles
from napari_montage.volume.runner.records import MatchRows, MontageGeometry, Placement
from napari_montage.volume.runner.store import Store

MOST_DIRECT = 5000
"""Above so many tiles the iterative solver is the faster, unless the sections are tiny."""
_LEAST_ITERATIVE_SECTION = 50
SAMPLE_SECTIONS, _SAMPLE_TILES = 12, 2400
"""λ is chosen on a block of at most so many sections and tiles."""
_FRAME_POINTS = 200


@dataclass(frozen=True, kw_only=True)
class Member:
    """A section of a joint solve. One with a ``placement`` is frozen there."""

    sheet: str
    ties: str
    rough: str
    stiffness: float = 1.0
    frozen: bool = False
    placement: str | None = None


@dataclass(frozen=True, kw_only=True)
class Joint:
    """Sections, and for each link the places of its two among them, its ties and their weight."""

    members: list[Member]
    links: list[tuple[int, int, str, float]]
    weight_within: float


@dataclass(frozen=True, kw_only=True)
class Method:
    """How to solve a joint system."""

    settings: Settings
    solver: str
    backend: str
    max_iterations: int


@dataclass(frozen=True, kw_only=True)
class Slab:
    """The ``transforms`` of each section, and how the solve went."""

    sections: list[str]
    solver: str
    precision: float
    assemble_s: float
    solve_s: float


def joint_project(store: Store, joint: Joint, settings: Settings) -> Project:
    """Gather sections into a project whose input is the rough alignment, and so the prior."""
    sheets = [MontageGeometry.read(store, member.sheet) for member in joint.members]
    sizes = list(map(len, sheets))
    first, priors, parts = np.cumsum([0, *sizes]), [], []
    for member, sheet, start in zip(joint.members, sheets, first, strict=False):
        if member.placement is not None:
            priors.append(Transforms(Placement.read(store, member.placement).joint))
        else:
            priors.append(sheet.moved(sheet.prior, store.arrays(member.rough)["affines"]))
        if not member.frozen:
            parts.append(_shifted(store, member.ties, start, start, joint.weight_within))
    parts += [_shifted(store, name, first[a], first[b], w) for a, b, name, w in joint.links]
    ties = MatchRows.joined(parts)
    del parts
    terms = max(prior.terms for prior in priors)
    stage = Transforms(np.concatenate([prior.padded(terms) for prior in priors]))
    boxes, stiffness, excluded = (
        np.concatenate([getattr(sheet, name) for sheet in sheets])
        for name in ("boxes", "stiffness", "excluded")
    )
    frozen, none = np.repeat([m.frozen for m in joint.members], sizes), np.zeros(len(boxes), bool)
    stiffness = stiffness * np.repeat([member.stiffness for member in joint.members], sizes)
    return Project(
        plain_tiles(np.arange(len(sheets), dtype=float).repeat(sizes), boxes),
        stage,
        Matches.grouped(*vars(ties).values()),
        Controls(
            anchor=stage,
            frozen=frozen,
            placed=none,
            outside=none,
            excluded=excluded,
            stiffness=stiffness,
        ),
        replace(settings, prior="input", filter=False, min_matches=1, max_matches=0),
    )


def _shifted(store: Store, name: str, a: int, b: int, factor: float) -> MatchRows:
    ties = MatchRows.read(store, name)
    return replace(ties, a=ties.a + a, b=ties.b + b, weight=ties.weight * factor)


def choose_lam(store: Store, joint: Joint, settings: Settings, backend: str) -> float:
    """Choose λ as for one section, on the tiles nearest the middle of some sections."""
    project = joint_project(store, joint, settings)
    at = as_complex(project.stage.apply_each(project.tiles.centres))
    matched = np.unique(project.matches.pairs) if len(project.matches) else np.arange(len(at))
    middle = at[matched][abs(at[matched] - at[matched].mean()).argmin()]
    rows = np.sort(np.argsort(abs(at - middle), kind="stable")[:_SAMPLE_TILES])
    solver = Solver(part_of(project, rows), choose_backend(backend))
    return solver.automatic_lam(keep_scale=settings.keep_scale)


def _backend(project: Project, method: Method) -> Backend:
    direct, tiles = choose_backend(method.backend), project.tiles
    free = int((~project.controls.held).sum())
    sections = len(np.unique(tiles.z[~project.controls.held]))
    large = free > max(MOST_DIRECT, _LEAST_ITERATIVE_SECTION * sections) and sections > 1
    if method.solver == "iterative" or (
        method.solver == "auto" and large and MODEL_BY_NAME[project.settings.model].has_step
    ):
        return iterative_backend(tiles, project.stage, direct, method.max_iterations)
    return direct


def solve_project(project: Project, method: Method) -> tuple[Transforms, Slab]:
    """Solve what `joint_project` has made. The slab names no sections yet."""
    solver, settings = Solver(project, _backend(project, method)), project.settings
    solution = solver.solve(settings.lam, keep_scale=settings.keep_scale)
    kind = "iterative" if solution.backend == "iterative" else "direct"
    solving = solution.seconds["solve"]
    slab = Slab(
        sections=[],
        solver=kind,
        precision=solution.precision,
        assemble_s=sum(solution.seconds.values()) - solving,
        solve_s=solving,
    )
    return solution.transforms, slab


def solve_slab(store: Store, joint: Joint, method: Method) -> Slab:
    """Solve some sections jointly."""
    project = joint_project(store, joint, method.settings)
    transforms, slab = solve_project(project, method)
    parts = np.split(transforms.coefficients, np.flatnonzero(np.diff(project.tiles.z)) + 1)
    return replace(slab, sections=[store.put(transforms=part) for part in parts])


def frame_slabs(
    store: Store, frozen: list[bool], shared: list[tuple[int, str, str, str]], backend: str
) -> list[list[list[float]]]:
    """Turn and shift whole slabs until they agree on the sections that they share.

    Each of those is given by the first of its two slabs, its sheet, and its two results.
    """
    parts = [_agreement(store, *each) for each in shared]
    ties = MatchRows.joined(parts)
    points: Floats = np.vstack([ties.p, ties.q, np.zeros((1, 2))])
    box = np.array([points.min(0), points.max(0) + 1])
    placing = place_bodies(
        np.arange(len(frozen), dtype=float),
        np.tile(box, (len(frozen), 1, 1)),
        Matches.grouped(*vars(ties).values()),
        np.array(frozen),
        Settings(model="rigid", filter=False),
        backend=choose_backend(backend),
    )
    return placing.affines.tolist()


def _agreement(store: Store, slab: int, name: str, *results: str) -> MatchRows:
    sheet = MontageGeometry.read(store, name)
    corners = sheet.points()
    p, q = (
        Transforms(store.arrays(each)["transforms"]).apply_each(corners).reshape(-1, 2)
        for each in results
    )
    some = np.random.default_rng(0).permutation(len(p))[:_FRAME_POINTS]
    ones = np.ones(len(some), np.intp)
    return MatchRows(slab * ones, (slab + 1) * ones, p[some], q[some], ones.astype(float))
