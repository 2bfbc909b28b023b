"""Describe a project and its solution, for programs and for people."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from napari_montage._version import __version__
from napari_montage.core.errors import count
from napari_montage.core.geometry.frames import frame_notes
from napari_montage.core.layout import graph
from napari_montage.core.quality.acquisition.retake import retakes
from napari_montage.core.quality.problems import (
    Problem,
    ProblemKind,
    as_found,
    doubts,
    find_problems,
)
from napari_montage.core.quality.reviewing import are_checked
from napari_montage.core.records.ledger import unasked
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import FRAMES
from napari_montage.core.records.solution import Solution
from napari_montage.core.solver.sweep import statistics_of

from .omissions import omissions_of
from .seam_report import describe_correction, describe_seams, seam_keys
from .solving import solution_of

BACKEND_NAMES = {"cholmod": "CHOLMOD", "scipy": "SciPy"}
_LISTED = 6
"""A summary has a line for so many problems; a report lists them all."""
_NAMED = 2
"""Such a line names so many tiles: both of a seam."""


def report(project: Project) -> dict[str, Any]:
    """Describe a solved project in plain data, as ``napari-montage solve --report`` writes it.

    Parameters
    ----------
    project
        The result of `solve`.

    Returns
    -------
    dict
        Strings, numbers, lists and dicts, fit for JSON. Tiles are named by their ids, and lengths
        are in pixels. ``trusted`` says whether to trust the result, and ``warnings`` why not.
        ``problems`` lists what to look at, worst first, and ``omissions`` what was left out.
        ``docs/reference.md`` describes every key.

    Raises
    ------
    MontageError
        If the project has not been solved since it last changed.

    Examples
    --------
    >>> import napari_montage as nm
    >>> project = nm.load("sample_data/problems/tiles.json", "sample_data/problems/matches.json")
    >>> found = nm.report(nm.solve(project))
    >>> found["trusted"]
    False
    >>> found["unconnected_tiles"]
    ['r0_c3', 'r2_c3']
    >>> worst = found["problems"][0]
    >>> worst["kind"], worst["severity"], worst["tiles"]
    ('undecided tile', 'fault', ['r0_c0'])
    """
    return report_with(project, find_problems(project, solution_of(project)))


def report_with(project: Project, problems: list[Problem]) -> dict[str, Any]:
    """Do what `report` does, with the problems already found."""
    solution, ids, excluded = solution_of(project), project.tiles.ids, project.controls.excluded

    def named(rows: Iterable[int]) -> list[str]:
        return [ids[row] for row in rows]

    def tiles_with(kind: ProblemKind) -> list[list[str]]:
        return [named(problem.tiles) for problem in as_found(problems) if problem.kind == kind]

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
        **statistics_of(solution.quality),
        **seam_keys(project, solution),
        "groups": int(solution.group.max()) + 1,
        "islands": tiles_with(ProblemKind.ISLAND),
        "unconnected_tiles": named(np.flatnonzero((solution.group < 0) & ~excluded)),
        "excluded_tiles": named(np.flatnonzero(excluded)),
        "rejected_pairs": tiles_with(ProblemKind.REJECTED_PAIR),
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
                "tiles": named(p.tiles),
                "size": p.size,
                "unit": p.unit,
                "what": p.text,
                "try": p.advice,
                "at": p.at and list(p.at),
                "checked": is_checked,
            }
            for p, is_checked in zip(problems, are_checked(project, problems), strict=True)
        ],
        "retake": retakes(project, solution, problems),
        "seconds": dict(solution.seconds),
    }


def notes(project: Project) -> list[str]:
    """List what the user should know about how the input was understood."""
    provenance = project.provenance
    lines = list(provenance.notes)
    if provenance.layout == "unknown" and not len(project.matches):
        lines.append("Nothing tells where the tiles lie. Matching finds that in the images.")
    is_checked = project.solution is not None and not project.solution.backend
    has_lenses = any(lens.uncorrected for lens in project.tiles.lenses)
    if has_lenses and len(project.matches) and not is_checked:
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
    lines += describe_correction(project)
    lines += [omission.text for omission in omissions_of(project, filtered=False) if omission.asked]
    return list(dict.fromkeys(lines))


def doubts_of(project: Project) -> list[str]:
    """Give the reasons not to trust a project: those of its solution, or else of its ledger."""
    if project.solution is None:
        is_unknown = project.provenance.layout == "unknown"
        unplaced = ["The layout is unknown, so the tiles are not in their places."] * is_unknown
        return [*unplaced, *unasked(project.omissions)]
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
    if not solution.backend:
        return f"Checked as it stands, without a solve. Mean area {shape.mean_area:.4f}."
    how = settings.model
    if not settings.regularise:
        how += ", unregularised"
    if solution.lam is not None:
        how += f", λ = {solution.lam:.3g}"
        if settings.lam is None:
            how += " (automatic)"
        elif project.pinned_lam is not None:
            how += " (pinned by an edit)"
    if project.repair is not None:
        how += f", for the {count(int(project.repair.free.sum()), 'tile')} around the last edit"
    return (
        f"Solved on {BACKEND_NAMES.get(solution.backend, solution.backend)}: {how}. "
        f"Mean residual {solution.quality.mean_residual_px:.2f} px, "
        f"mean area {shape.mean_area:.4f}."
    )


def listed(project: Project, problems: list[Problem]) -> list[str]:
    """Give a line for each of the first problems."""
    lines = []
    first = problems[:_LISTED]
    for problem, is_checked in zip(first, are_checked(project, first), strict=True):
        names = [project.tiles.ids[row] for row in problem.tiles[:_NAMED]]
        if len(problem.tiles) > _NAMED:
            names.append("…")
        lines.append(f"  {problem.kind} ({', '.join(names)}): {problem.text}")
        lines[-1] += " (Checked.)" * is_checked
    if len(problems) > _LISTED:
        lines.append(f"  … and {len(problems) - _LISTED:,} more; a report lists them all.")
    return lines


def summary(project: Project, problems: list[Problem], more: Sequence[str] = ()) -> list[str]:
    """Sum up a solve, ending with whether to trust it. ``more`` are further reasons not to."""
    solution = solution_of(project)
    lines = [describe_input(project), *notes(project), describe_solution(project, solution)]
    if outliers := int(solution.verdict.outlier.sum()):
        pairs = sum(p.kind == ProblemKind.REJECTED_PAIR for p in as_found(problems))
        lines.append(
            f"Rejected {count(outliers, 'match')}; {count(pairs, 'whole pair')} out of use."
        )
    lines += [describe_seams(project, solution), *listed(project, problems)]
    return [*lines, verdict([*doubts(project, solution, problems), *more])]
