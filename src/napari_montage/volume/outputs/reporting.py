"""Describe an aligned volume, for programs and for people."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from napari_montage._version import __version__
from napari_montage.core.errors import count
from napari_montage.core.layout import graph
from napari_montage.core.layout.sections import gaps_in, listed, name_of, usual_step
from napari_montage.core.quality.measures import SHRUNK_AREA
from napari_montage.core.records.ledger import some_names, unasked
from napari_montage.core.records.settings import STAGES
from napari_montage.volume.dense.records import dense_lines, dense_report
from napari_montage.volume.fit.verdict import (
    JudgedPair,
    describe_fit,
    fit_entry,
    fit_warnings,
    judged_pairs,
)
from napari_montage.volume.folds.listing import fold_entries, fold_lines
from napari_montage.volume.order.naming import order_entry, order_remarks
from napari_montage.volume.runner.manifest import Pair, Volume, repair_name
from napari_montage.volume.tasks.rough_alignment import runs_of
from napari_montage.workflow.reporting import verdict

from .accounting import false_pairs, omissions_in, pair_names
from .seam_report import correction_notes, describe_seams, seam_keys
from .standings import MOST_PX, of_matched, standings, weighted_mean, worst_first

_SHRUNK_UNDER_FIELDS = 0.99
"""Areas are taken from the tiles' corners, which under dense fields err by up to half a percent."""
_UNUSUAL_UNCHECKED = 2.5
"""The factor for the residual of a pair of sections that lies on no loop."""
_SHOWN, _MOST_REASONS = 5, 12
"""A summary names so many things of a kind, and so many reasons, so that it fits a screen."""
_WORST_LISTED = 20
"""The report names so many sections to look at first; its table has them all."""


def _breaks(volume: Volume) -> list[list[float]]:
    """List the places where matched sections follow each other but nothing joins them."""
    sections = volume.sections
    frozen = [k for k, section in enumerate(sections) if section.frozen]
    run = runs_of(len(sections), [*volume.joined, *((frozen[0], k) for k in frozen[1:])])
    tied = np.flatnonzero(np.bincount(run)[run] > 1)
    return [
        [sections[a].z, sections[b].z]
        for a, b in zip(tied[:-1], tied[1:], strict=True)
        if run[a] != run[b]
    ]


def _pair_residuals(volume: Volume) -> list[tuple[Pair, int, float]]:
    """List each pair that holds, with the number of its matches and their residual in pixels."""
    residuals = []
    for k, pairs in enumerate(volume.pairs_by_section()):
        if (figures := volume.sections[k].figures) is None:
            continue
        for pair, (number, px) in zip(pairs, figures.across, strict=True):
            if pair.a == k:
                residuals.append((pair, number, px))
    return residuals


def _first_few(texts: list[str]) -> list[str]:
    if len(texts) <= _SHOWN:
        return texts
    return [*texts[:_SHOWN], f"The report lists {count(len(texts) - _SHOWN, 'more omission')}."]


def _undecided(volume: Volume) -> list[str]:
    names = pair_names(volume, [pair for pair in volume.pairs if pair.undecided])
    text = (
        f"The matches between sections {some_names(names)} were rejected by a guess: no loop "
        "shows whether they or those that they contradict are wrong."
    )
    return [text] if names else []


def _unchecked(
    volume: Volume, residuals: list[tuple[Pair, int, float]], fits: list[JudgedPair]
) -> list[str]:
    """Warn of pairs that fit much worse than the others, unless a loop or the pixels vouch."""
    ends = np.array([(pair.a, pair.b) for pair, _, _ in residuals], np.intp).reshape(-1, 2)
    if len(ends) < 2:
        return []
    px, reach, odd = np.array([px for _, _, px in residuals]), ends[:, 1] - ends[:, 0], []
    for k in np.flatnonzero(graph.bridges(len(volume.sections), ends) & (px > MOST_PX[0])):
        others = np.delete(px, k)[np.delete(reach, k) >= reach[k]]
        if len(others) and px[k] > _UNUSUAL_UNCHECKED * np.median(others):
            odd.append(residuals[k][0])
    good, sections = {(f.z, f.fit.other_z) for f in fits if f.state == "good"}, volume.sections
    odd = [pair for pair in odd if (sections[pair.a].z, sections[pair.b].z) not in good]
    names = some_names(pair_names(volume, odd))
    text = (
        f"The matches between sections {names} fit far worse than the others, and no loop checks "
        "them. They may be mislabelled."
    )
    return [text] if odd else []


def report_of(volume: Volume) -> dict[str, Any]:
    """Give what ``report.json`` holds."""
    sections, rows, pairs = volume.sections, standings(volume), _pair_residuals(volume)
    z, solves = [section.z for section in sections], [slab for _, _, slab in volume.slabs]
    within = [
        (s.montage.matches, r.residual_within_px) for s, r in zip(sections, rows, strict=True)
    ]
    across: list[tuple[int, float | None]] = [(number, px) for _, number, px in pairs]
    area = weighted_mean([(row.tiles, row.mean_area) for row in rows]) or 0.0
    unmatched, breaks = [row.z for row in rows if row.state == "unmatched"], _breaks(volume)
    doubted = [row.z for row in rows if row.warnings and row.state != "unmatched"]
    own_frame = volume.rough_is_ours and not any(section.frozen for section in sections)
    fits, (warnings, on_order) = judged_pairs(volume), order_remarks(volume)
    warnings += fit_warnings(volume, of_matched(fits, rows))
    central = area * float(np.mean([s.figures.central_ratio for s in sections if s.figures]))
    least = SHRUNK_AREA if volume.dense is None else _SHRUNK_UNDER_FIELDS
    if max(area, central) < least and (own_frame or not volume.recipe.solver.keep_scale):
        warnings.append(f"The volume has shrunk to {area:.1%} of its area.")
    omissions = omissions_in(volume)
    warnings += [*volume.doubts, *_first_few(unasked(omissions)), *_undecided(volume)]
    warnings += _unchecked(volume, pairs, fits)
    warnings += [f"No match joins section {name_of(a)} to {name_of(b)}." for a, b in breaks]
    if unmatched:
        warnings.append(f"Unmatched, and placed by a guess: section {listed(unmatched)}.")
    if doubted:
        warnings.append(f"Look at section {listed(doubted)}.")
    notes = volume.notes + [
        f"Section {name_of(s.z)} is taken from {repair_name(s.input_z)}."
        for s in sections
        if s.repaired
    ]
    notes += [*on_order, *correction_notes(volume)]
    return {
        "version": __version__,
        "settings": {**asdict(volume.recipe.solver), **asdict(volume.aligning)},
        "stages": list(filter(volume.aligning.runs, STAGES)),
        "backend": volume.backend,
        "solver": "+".join(sorted({slab.solver for slab in solves})) or None,
        "precision": max((slab.precision for slab in solves), default=None),
        "lambda": volume.lam,
        "weights_across": volume.weights,
        "tiles": sum(row.tiles for row in rows),
        "used_matches": sum(number for number, _ in within + across),
        "rejected_matches_across": sum(pair.link.rejected for pair in volume.pairs),
        "mean_residual_px": weighted_mean(within + across),
        "residual_within_px": weighted_mean(within),
        "residual_across_px": weighted_mean(across),
        "montage_residual_px": weighted_mean(
            [(s.montage.matches, s.montage.residual_px) for s in sections]
        ),
        "mean_area": area,
        **seam_keys(volume),
        "fit": fit_entry(fits),
        "order": order_entry(volume),
        "folds": fold_entries(volume),
        "dense": dense_report(volume.dense),
        "trusted": not warnings,
        "warnings": warnings,
        "notes": notes,
        "omissions": [{**asdict(each), "names": list(each.names)} for each in omissions],
        "unmatched_sections": unmatched,
        "lost_between": gaps_in(z, usual_step(z)),
        "breaks": breaks,
        "rejected_section_pairs": [[z[p.a], z[p.b]] for p in false_pairs(volume)],
        "worst_sections": [row.z for row in worst_first(rows)[:_WORST_LISTED]],
        "sections": list(map(asdict, rows)),
        "section_pairs": [
            {
                "z": [z[pair.a], z[pair.b]],
                "matches": number,
                "rejected": pair.link.rejected,
                "residual_px": px,
                "found": pair.found,
            }
            for pair, number, px in pairs
        ],
        "slabs": [
            {"z": [z[first], z[last]], "solver": slab.solver, "precision": slab.precision}
            for first, last, slab in volume.slabs
        ],
        "tasks": volume.tasks,
        "seconds": {
            "assemble": sum(slab.assemble_s for slab in solves),
            "solve": sum(slab.solve_s for slab in solves),
            "total": volume.seconds,
        },
    }


def summary(report: dict[str, Any]) -> list[str]:
    """Sum up a report, ending with whether to trust the result."""
    lines = [
        f"{count(report['tiles'], 'tile')} in {count(len(report['sections']), 'section')}, "
        f"{count(report['used_matches'], 'match')} in use. Stages: {', '.join(report['stages'])}.",
        *report["notes"],
    ]
    lines += left_out(report)
    if reused := sum(task["reused"] for task in report["tasks"].values()):
        computed = sum(task["computed"] for task in report["tasks"].values())
        lines.append(f"Ran {count(int(computed), 'task')}, and took {int(reused):,} from earlier.")
    if report["slabs"]:
        lam = f", λ = {report['lambda']:.3g}" if report["lambda"] else ""
        lines.append(
            f"Solved {count(len(report['slabs']), 'slab')}, {report['solver']}{lam}, "
            f"to a precision of {report['precision']:.0e}."
        )
    residuals = [
        f"{px:.2f} px {kind}"
        for kind in ("within", "across")
        if (px := report[f"residual_{kind}_px"]) is not None
    ]
    said = f"Mean residual {' and '.join(residuals)} sections, mean" if residuals else "Mean"
    lines.append(f"{said} area {report['mean_area']:.4f}.")
    for a, b in report["lost_between"][:_SHOWN]:
        lines.append(f"Sections are missing between {name_of(a)} and {name_of(b)}.")
    lines += [*fold_lines(report["folds"]), *dense_lines(report["dense"])]
    return [*lines, *describe_seams(report), *describe_fit(report), *conclusion(report)]


def left_out(report: dict[str, Any]) -> list[str]:
    """Name the omissions that are no fault. Single matches that were rejected are everyday."""
    asked = [o for o in report["omissions"] if o["asked"] and (o["kind"] != "match" or o["names"])]
    return _first_few([omission["text"] for omission in asked])


def conclusion(report: dict[str, Any], more: Sequence[str] = ()) -> list[str]:
    """Name the worst sections, and give the verdict. ``more`` are further reasons for doubt."""
    warnings = {row["z"]: row["warnings"] for row in report["sections"]}
    worst = [z for z in report["worst_sections"][:_SHOWN] if warnings[z]]
    lines = [f"  section {name_of(z)}: {' '.join(warnings[z])}" for z in worst]
    return [*lines, verdict([*report["warnings"][:_MOST_REASONS], *more])]
