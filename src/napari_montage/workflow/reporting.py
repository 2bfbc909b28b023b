"""Describe a project and its solution, for programs and for people."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from napari_montage._version import __version__
from napari_montage.core.errors import count
from napari_montage.core.geometry.frames import frame_notes
from napari_montage.core.layout import graph
from napari_montage.core.quality.problems import Problem, doubts, find_problems
from napari_montage.core.records.ledger import unasked
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import FRAMES
from napari_montage.core.records.solution import Solution
from napari_montage.workflow.outputs.saving import solution_of

from .omissions import omissions_of

BACKEND_NAMES = {"cholmod": "CHOLMOD", "scipy": "SciPy"}
_LISTED = 6


def report(project: Project) -> dict[str, Any]:
    """Describe a solved project in plain data, as ``napari-montage solve --report`` writes it."""
    return report_with(project, find_problems(project, solution_of(project)))


def report_with(project: Project, problems: list[Problem]) -> dict[str, Any]:
    """Do what `report` does, with the problems already found."""
    solution, ids, excluded = solution_of(project), project.tiles.ids, project.controls.excluded
    shape = solution.quality.deformation

    def named(kind: str) -> list[list[str]]:
        return [[ids[row] for row in p.tiles] for p in problems if p.kind == kind]

    reasons = doubts(project, solution, problems)
    return {
        "version": __version__,
        "settings": asdict(project.settings),
        "match_frame": project.provenance.reading.frame,
        "stage_axes": project.provenance.axes,
        "lambda": solution.lam,
        "backend": solution.backend,
        "precision": solution.precision,
        "tiles": len(ids),
        "pairs": len(project.matches.pairs),
        "matches": len(project.matches),
        "used_matches": int(solution.used.sum()),
        "rejected_matches": int(solution.verdict.outlier.sum()),
        "skipped_matches": project.provenance.skipped_matches,
        "mean_residual_px": solution.quality.mean_residual_px,
        "mean_area": shape.mean_area,
        "min_area": float(shape.areas.min()),
        "max_area": float(shape.areas.max()),
        "area_deviation": shape.mean_deviation,
        "worst_shear": shape.worst_shear,
        "groups": int(solution.group.max()) + 1,
        "islands": named("island"),
        "unconnected_tiles": [ids[row] for row in np.flatnonzero((solution.group < 0) & ~excluded)],
        "excluded_tiles": [ids[row] for row in np.flatnonzero(excluded)],
        "rejected_pairs": named("rejected pair"),
        "trusted": not reasons,
        "warnings": reasons,
        "notes": notes(project),
        "omissions": [
            {**asdict(omission), "names": list(omission.names)}
            for omission in omissions_of(project)
        ],
        "problems": [
            {
                "kind": p.kind,
                "severity": p.severity.name.lower(),
                "tiles": [ids[row] for row in p.tiles],
                "size": p.size,
                "unit": p.unit,
                "what": p.text,
                "try": p.advice,
            }
            for p in problems
        ],
        "seconds": dict(solution.seconds),
    }


def notes(project: Project) -> list[str]:
    """List what the user should know about how the input was understood."""
    provenance = project.provenance
    lines = list(provenance.notes)
    if any(project.tiles.lenses) and len(project.matches):
        lines.append(f"The matches are taken to lie {FRAMES[provenance.reading.frame]}.")
        lines += frame_notes(project.tiles, provenance.reading.frame)
    if provenance.axes != "keep":
        how = "found by trying seams" if provenance.reading.axes == "auto" else "as asked"
        lines.append(f"The stage axes differ from the images': {provenance.axes}, {how}.")
    if provenance.skipped_matches and not any(o.kind == "match" for o in provenance.omissions):
        lines.append(
            f"Skipped {count(provenance.skipped_matches, 'match')} to tiles that are not loaded."
        )
    if project.solution is not None:
        scale = np.sqrt(abs(project.solution.nominal_area))
        if (other := scale != 1).any():
            lines.append(
                f"The magnification of {count(int(other.sum()), 'tile')} differs, by a factor of "
                f"{np.median(scale[other]):.3g}. That ratio is kept."
            )
    lines += [omission.text for omission in omissions_of(project, filtered=False) if omission.asked]
    return list(dict.fromkeys(lines))


def doubts_of(project: Project) -> list[str]:
    """Give the reasons not to trust a project: those of its solution, or else of its ledger."""
    if project.solution is None:
        return unasked(project.omissions)
    return doubts(project, project.solution, find_problems(project, project.solution))


def verdict(reasons: Sequence[str]) -> str:
    """Say in one line whether to trust a result."""
    if reasons:
        return "Do not trust this result as it is: " + " ".join(reasons)
    return "Nothing speaks against this result."


def describe_input(project: Project) -> str:
    """Count tiles, pairs, matches, groups and missing images."""
    tiles, matches = project.tiles, project.matches
    labels = graph.components(len(tiles), matches.pairs)
    sizes = np.bincount(labels)
    parts = [count(len(tiles), "tile")]
    if (sections := len(np.unique(tiles.z))) > 1:
        parts[0] += f" in {sections:,} sections"
    parts += [count(len(matches.pairs), "pair"), count(len(matches), "match")]
    parts.append(count(int((sizes > 1).sum()), "group"))
    if len(matches) and (sizes == 1).any():
        parts.append(count(int((sizes == 1).sum()), "unconnected tile"))
    parts.append(count(sum(not image.found for image in tiles.images), "missing image"))
    return ", ".join(parts) + "."


def describe_solution(project: Project, solution: Solution) -> str:
    """Say in one line how the solve went."""
    settings, shape = project.settings, solution.quality.deformation
    how = settings.model + ("" if settings.regularise else ", unregularised")
    if solution.lam is not None:
        how += f", λ = {solution.lam:.3g}" + (" (automatic)" if settings.lam is None else "")
    return (
        f"Solved on {BACKEND_NAMES.get(solution.backend, solution.backend)}: {how}. "
        f"Mean residual {solution.quality.mean_residual_px:.2f} px, "
        f"mean area {shape.mean_area:.4f}."
    )


def listed(project: Project, problems: list[Problem]) -> list[str]:
    """Give a line for each of the first problems."""
    lines = []
    for problem in problems[:_LISTED]:
        names = ", ".join(project.tiles.ids[row] for row in problem.tiles[:2])
        lines.append(
            f"  {problem.kind} ({names}{', …' * (len(problem.tiles) > 2)}): {problem.text}"
        )
    if len(problems) > _LISTED:
        lines.append(f"  … and {len(problems) - _LISTED:,} more; a report lists them all.")
    return lines


def summary(project: Project, problems: list[Problem], more: Sequence[str] = ()) -> list[str]:
    """Sum up a solve, ending with whether to trust it. ``more`` are further reasons not to."""
    solution = solution_of(project)
    lines = [describe_input(project), *notes(project), describe_solution(project, solution)]
    if outliers := int(solution.verdict.outlier.sum()):
        pairs = sum(p.kind == "rejected pair" for p in problems)
        lines.append(
            f"Rejected {count(outliers, 'match')}; {count(pairs, 'whole pair')} out of use."
        )
    lines += listed(project, problems)
    return [*lines, verdict([*doubts(project, solution, problems), *more])]
