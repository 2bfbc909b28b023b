"""Tasks that judge sections by their pixels, and sum that up for a volume of any size."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any

import msgspec
import numpy as np

from napari_montage.core.errors import count, silent
from napari_montage.core.linalg.backends import choose_backend
from napari_montage.core.quality.acquisition.retake import retakes
from napari_montage.core.quality.problem_kinds import ProblemKind
from napari_montage.core.quality.problems import find_problems
from napari_montage.core.quality.seam_problems import seam_problems
from napari_montage.core.quality.seams import SeamErrors, SeamState, seam_errors
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Settings
from napari_montage.volume.runner.records import MontageGeometry, Placement
from napari_montage.volume.runner.store import Store
from napari_montage.workflow.correcting import with_outlook
from napari_montage.workflow.measuring import with_seams_measured
from napari_montage.workflow.seam_report import seam_keys
from napari_montage.workflow.solving import solution_of

from .final_transforms import placed_project
from .montage import Judgement, judgement_of

WORST_SEAMS, MOST_RETAKES = 100, 1000
"""A volume's report lists so many seams, and so many places to image again."""
_LEAST_GAP_PX, _BIN_RATIO = 1e-4, 1.01
"""Gaps are counted in bins that each are 1% wider than the last, and quantiles are that exact."""
_ANY_GAP_PX = next(f.metadata["most"] for f in fields(Settings) if f.name == "tolerance")


@dataclass(frozen=True, kw_only=True)
class Findings:
    """All that the pixels show of some sections. Seams and retakes are as reports list them.

    Attributes
    ----------
    gaps
        The number of sites in each bin.
    states
        The number of seams in each `SeamState`.
    places_to_retake
        How many there are; a sum of sections lists only the first.
    """

    sections: int
    gaps: dict[int, int]
    states: dict[str, int]
    seams: list[dict[str, Any]]
    retake: list[dict[str, Any]]
    places_to_retake: int

    def quantile_px(self, share: float) -> float | None:
        """Give a quantile of the gaps of all found sites, or None if there is none."""
        if not self.gaps:
            return None
        bins, numbers = np.array(sorted(self.gaps.items())).T
        middle = np.quantile(bins, share, weights=numbers, method="inverted_cdf") + 0.5
        return float(_LEAST_GAP_PX * _BIN_RATIO**middle)


@dataclass(frozen=True, kw_only=True)
class Seen:
    """A section by its pixels, as it lies in the volume. A figure is None if no site was found.

    Attributes
    ----------
    judgement
        It takes the place of the montage's own, which knows only the matches.
    findings
        The file of its `Findings`.
    """

    judgement: Judgement
    seam_median_px: float | None
    seam_p99_px: float | None
    montage_seam_median_px: float | None
    findings: str = ""


@dataclass(frozen=True, kw_only=True)
class Outlook:
    """What a correction would mend in a section: as in `SeamSites.outlook`, and in words."""

    z: float
    median_px: dict[str, float]
    advice: tuple[str, ...]


def judge_section(
    store: Store,
    name: str,
    sheet: str,
    placed: str,
    stamp: str,
    tolerance_px: float,
    uncut: str | None = None,
) -> Seen:
    """Judge a montage by its sites, and its seams again under their final transforms.

    One that was cut at folds has the problems of the ``uncut`` montage, which is what was solved.
    """
    montage = with_tolerance(store.project(name), tolerance_px)
    whole = montage if uncut is None else with_tolerance(store.project(uncut), tolerance_px)
    final = placed_project(montage, Placement.read(store, placed))
    if MontageGeometry.read(store, sheet).body.any():  # Other sections have moved its parts.
        final = with_seams_measured(final, solution_of(final).transforms, silent)
    seen, findings = seen_in(whole, final)
    text = json.dumps(msgspec.to_builtins(findings))
    return replace(seen, findings=store.put_bytes(text.encode(), ".seams"))


def with_tolerance(project: Project, tolerance_px: float) -> Project:
    """Set the tolerance, which the projects in the store leave at its default."""
    return replace(project, settings=replace(project.settings, tolerance=tolerance_px))


def seen_in(montage: Project, final: Project) -> tuple[Seen, Findings]:
    """Judge a section, given as its solved montage and as `placed_project`, both with sites."""
    solution, placed = solution_of(montage), solution_of(final)
    problems = find_problems(montage, solution)
    before, after = seam_errors(montage, solution.transforms), seam_errors(final, placed.transforms)
    assert before is not None and after is not None
    judgement = judgement_of(montage, solution, problems)
    warnings = (*_on_seams(before, after), *judgement.warnings)
    seen = Seen(
        judgement=replace(judgement, warnings=warnings),
        seam_median_px=after.quantile_px(0.5),
        seam_p99_px=after.quantile_px(0.99),
        montage_seam_median_px=before.quantile_px(0.5),
    )
    bins = np.log(np.maximum(after.site_gap_px / _LEAST_GAP_PX, 1)) // np.log(_BIN_RATIO)
    z, retake = float(montage.tiles.z[0]), retakes(montage, solution, problems)
    return seen, Findings(
        sections=1,
        gaps=dict(Counter(bins.astype(int).tolist())),
        states=dict(Counter(state.value for state in after.state)),
        seams=[{"z": z, **seam} for seam in seam_keys(final, placed)["seams"][:WORST_SEAMS]],
        retake=retake,
        places_to_retake=len(retake),
    )


def _on_seams(before: SeamErrors, after: SeamErrors) -> list[str]:
    """Warn of the seams that are bad in the volume, and say if they were good in the montage."""
    warnings = []
    if number := after.state.count(SeamState.OFF):
        warnings.append(f"{count(number, 'seam')} open by up to {after.worst_px.max():,.1f} px.")
        if SeamState.OFF not in before.state:
            warnings.append("The montage has them closed, so try --seamless.")
    if number := after.state.count(SeamState.TORN):
        warnings.append(f"{count(number, ProblemKind.TORN_SEAM)}.")
    return warnings


def read_findings(store: Store, name: str) -> Findings:
    """Read what `judge_section` has kept."""
    return msgspec.convert(json.loads(store.read(name)), Findings, str_keys=True)


def sum_up(store: Store, names: list[str]) -> Findings:
    """Sum up the findings in some files."""
    return summed(read_findings(store, name) for name in names)


def summed(each: Iterable[Findings]) -> Findings:
    """Sum up findings, with one in memory at a time. The worst seams are kept, the torn first."""
    gaps: Counter[int] = Counter()
    states: Counter[str] = Counter()
    seams: list[dict[str, Any]] = []
    retake: list[dict[str, Any]] = []
    sections = places = 0
    for own in each:
        gaps.update(own.gaps)
        states.update(own.states)
        seams += own.seams
        seams.sort(key=lambda seam: (seam["state"] != SeamState.TORN, -(seam["worst_px"] or 0)))
        del seams[WORST_SEAMS:]
        retake += own.retake[: MOST_RETAKES - len(retake)]
        sections, places = sections + own.sections, places + own.places_to_retake
    return Findings(
        sections=sections,
        gaps=dict(gaps),
        states=dict(states),
        seams=seams,
        retake=retake,
        places_to_retake=places,
    )


def look_ahead(store: Store, name: str, backend: str) -> Outlook | None:
    """Work out what a correction would mend in a montage. None means nothing worth the while."""
    project = with_tolerance(store.project(name), _ANY_GAP_PX)  # So the advice counts no seams.
    solution = solution_of(project)
    project = with_outlook(project, solution, choose_backend(backend))
    kinds = (ProblemKind.LENS_ERROR, ProblemKind.BENT_TILES)
    advice = tuple(each.text for each in seam_problems(project, solution) if each.kind in kinds)
    if project.seams is None or not advice:
        return None
    return Outlook(z=float(project.tiles.z[0]), median_px=project.seams.outlook, advice=advice)
