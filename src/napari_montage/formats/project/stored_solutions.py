"""Read a project's solution, and the earlier one that its repair starts from."""

from __future__ import annotations

import numpy as np

from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.quality.measures import deformation, measure
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Project
from napari_montage.core.records.repair import Repair
from napari_montage.core.records.settings import Settings
from napari_montage.core.records.solution import Solution, Verdict

from .archive import column
from .versions import Document, NamedArrays


def read_solution(project: Project, entry: Document | None, arrays: NamedArrays) -> Solution | None:
    """Read the solution of a project, if it has one, and measure its quality anew."""
    if entry is None:
        return None
    number, matches = len(project.tiles), project.matches
    transforms = Transforms(column(arrays, "solution/transforms", float, number))
    nominal_area = column(arrays, "solution/nominal_area", float, number)
    used = column(arrays, "solution/used", bool, len(matches))
    shape = deformation(project.tiles, transforms, nominal_area, ~project.controls.excluded)
    return Solution(
        transforms=transforms,
        prior=Transforms(column(arrays, "solution/prior", float, number)),
        lam=None if entry["lam"] is None else float(entry["lam"]),
        backend=str(entry["backend"]),
        precision=float(entry["precision"]),
        used=used,
        verdict=_verdict(matches, arrays, "verdict"),
        group=column(arrays, "solution/group", np.intp, number),
        nominal_area=nominal_area,
        quality=measure(matches, used, transforms, shape),
    )


def read_repair(project: Project, entry: Document | None, arrays: NamedArrays) -> Repair | None:
    """Read the repair of a project, if one is under way."""
    if entry is None:
        return None
    number, matches = len(project.tiles), project.matches
    return Repair(
        basis=project.basis,
        lam=Settings(lam=entry["lam"]).lam,  # Which refuses one that is out of range.
        start=Transforms(column(arrays, "repair/start", float, number)),
        prior=Transforms(column(arrays, "repair/prior", float, number)),
        nominal_area=column(arrays, "repair/nominal_area", float, number),
        edited=column(arrays, "repair/edited", bool, number),
        free=column(arrays, "repair/free", bool, number),
        verdict=_verdict(matches, arrays, "repair/verdict"),
        sound=column(arrays, "repair/sound", bool, len(matches)),
        steady=column(arrays, "repair/steady", bool, len(matches.pairs)),
    )


def _verdict(matches: Matches, arrays: NamedArrays, prefix: str) -> Verdict:
    return Verdict(
        outlier=column(arrays, f"{prefix}/outlier", bool, len(matches)),
        stray=column(arrays, f"{prefix}/stray", bool, len(matches)),
        undecided=column(arrays, f"{prefix}/undecided", bool, len(matches.pairs)),
    )
