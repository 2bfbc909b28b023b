"""Which sections of a volume are compared in the pixels, and how a task is told of them."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise

from napari_montage.core.layout.sections import usual_step
from napari_montage.core.records.settings import STAGES
from napari_montage.volume import stages
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import Volume

from .measuring import Placed


def neighbours(volume: Volume) -> dict[stages.Places, float]:
    """List the pairs whose fit is judged, with how many usual steps in z they lie apart.

    Montages alone are not meant to fit, and two frozen sections lie as the user wants them.
    """
    sections = volume.sections
    if not any(map(volume.aligning.runs, STAGES[1:])):
        return {}
    step = usual_step([section.z for section in sections])
    return {
        (a, b): max(float(round((sections[b].z - sections[a].z) / step)), 1.0)
        for a, b in pairwise(k for k, section in enumerate(sections) if section.has_images)
        if not (sections[a].frozen and sections[b].frozen)
    }


def placed(engine: Engine, volume: Volume, pairs: Iterable[stages.Places]) -> dict[int, Placed]:
    """Describe the sections of some pairs for a task, by their places."""
    sections = volume.sections
    return {
        k: Placed(z=sections[k].z, project=project, placement=sections[k].placement, stamp=stamp)
        for k, (project, _, stamp) in stages.imaged_sections(engine, volume, pairs).items()
    }
