"""The client's part of a correction: which sections give the lenses, and which are corrected."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from napari_montage.core.records.cameras import Camera
from napari_montage.core.records.ledger import some_names
from napari_montage.core.records.settings import Settings
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import LensEstimate

from .tasks.correction import Gathered, correct_section, estimate_lenses

_LEAST_SECTIONS, _MOST_SECTIONS, _ENOUGH_TILES = 3, 8, 64
"""A lens comes from so many sections that no one's tissue decides, and more if they are small."""


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """A section whose correction is due, with the stamp of its images and how to correct it."""

    z: float
    tiles: int
    gathered: Gathered
    stamp: str
    settings: Settings


def estimated(engine: Engine, sections: list[Candidate], backend: str) -> LensEstimate:
    """Estimate one lens for each camera that is waiting for one."""
    every = list(dict.fromkeys(c for section in sections for c in section.gathered.cameras))
    result, waiting, needless = LensEstimate(), every, set()
    while plans := _plans(sections, waiting):
        calls = [
            ([(s.gathered.project, s.stamp) for s in some], cameras, some[0].settings, backend)
            for cameras, some in plans
        ]
        waiting = []
        for (cameras, some), found in zip(
            plans, engine.map("Lenses", estimate_lenses, calls), strict=True
        ):
            result.notes = list(dict.fromkeys([*result.notes, *found.notes]))
            needless |= set(cameras) if found.is_needless else set()
            if found.project is not None:
                result.projects.append(found.project)
                result.cameras += found.cameras
                result.z = sorted({*result.z, *(section.z for section in some)})
                # A rare camera may have been crowded out of the sample, and gets one of its own.
                waiting += [camera for camera in cameras if camera not in found.cameras]
    if lacking := [c for c in every if c not in result.cameras and c not in needless]:
        names = [
            f"{c.width:g} × {c.height:g} px{c.name and f' of camera {c.name}'}" for c in lacking
        ]
        result.notes.append(
            f"The tiles of {some_names(names)} get no lens: too few of their seams show one."
        )
    return result


def _plans(
    sections: list[Candidate], waiting: list[Camera]
) -> list[tuple[list[Camera], list[Candidate]]]:
    """Share out the cameras, each lot with a few of its sections from all through the volume."""
    plans, left = [], list(waiting)
    while left:
        having = [s for s in sections if s.gathered.has_matches and left[0] in s.gathered.cameras]
        some = _spread(having)
        shown = {left[0]}.union(*(section.gathered.cameras for section in some))
        if some:
            plans.append(([camera for camera in left if camera in shown], some))
        left = [camera for camera in left if camera not in shown]
    return plans


def _spread(sections: list[Candidate]) -> list[Candidate]:
    """Take the middle one of each of a few equal runs. A volume's ends are often its worst."""
    if not sections:
        return []
    needed = math.ceil(_ENOUGH_TILES / np.median([section.tiles for section in sections]))
    number = min(max(needed, _LEAST_SECTIONS), _MOST_SECTIONS, len(sections))
    return [sections[int((k + 0.5) * len(sections) / number)] for k in range(number)]


def corrected(
    engine: Engine, sections: list[Candidate], lenses: LensEstimate, backend: str
) -> list[str]:
    """Correct sections with the lenses held, and give their projects."""
    calls = [
        (
            section.gathered.project,
            section.stamp,
            lenses.projects if section.gathered.cameras else None,
            section.settings,
            backend,
        )
        for section in sections
    ]
    return engine.map("Correcting", correct_section, calls)
