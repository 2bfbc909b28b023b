"""What each command does. A step that a plain solve does not need is imported where it is used."""

from __future__ import annotations

import os
import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from napari_montage.core.errors import MontageError, NothingMatched, Progress, silent
from napari_montage.core.layout.sections import listed
from napari_montage.core.quality.problem_kinds import Problem, ProblemKind
from napari_montage.core.quality.problems import as_found, doubts, find_problems
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Settings
from napari_montage.formats.base.registry import Holds
from napari_montage.formats.base.urls import is_url, public
from napari_montage.formats.known import FORMATS, RENDER_MATCHES
from napari_montage.formats.renderws.service import Stack
from napari_montage.workflow import matching, reporting, solving
from napari_montage.workflow.inputs import loading
from napari_montage.workflow.inputs.samples import sample_files
from napari_montage.workflow.outputs import retakes, saving
from napari_montage.workflow.outputs.guard import check_not_input
from napari_montage.workflow.report_page.saving import save_report
from napari_montage.workflow.session import edits, findings
from napari_montage.workflow.session.opening import holds
from napari_montage.workflow.session.winning import on_top

from .choosing import chooser
from .progress import progress_line
from .terminal import say
from .volume_commands import (
    align,
    check_volume,
    render_volume,
    section_to_check,
    series_or_project,
    volume_behind,
    volume_in,
)


def _project(args: Namespace, *, whole: bool = False) -> Project:
    with progress_line() as progress:
        return _read(args, progress, whole=whole)


def _read(args: Namespace, progress: Progress, *, whole: bool = False) -> Project:
    wanted = loading.Wanted(
        tiles=args.tiles,
        matches=args.matches,
        images=args.images,
        transforms=args.transforms,
        sections=None if whole else args.z,
    )
    project = loading.open_files(wanted, chooser(args), progress)
    if args.lens is not None:
        from napari_montage.workflow import correcting

        project = correcting.with_lens_file(project, args.lens)
    if args.freeze:
        project = edits.freeze(project, args.freeze)
    for name, factor in args.stiffen:
        project = edits.stiffen(project, [name], factor)
    return project


def _matched(project: Project, args: Namespace) -> Project:
    """Find the matches if none were given."""
    if args.matches is not None or len(project.matches):
        return project
    with progress_line() as progress:
        return matching.match_all(project, progress)


def _solved(project: Project, args: Namespace) -> Project:
    project = _matched(project, args)
    with progress_line() as progress:
        return solving.solved(project, args.backend, progress)


def _check_outputs(args: Namespace, *outputs: Path | str | None) -> None:
    paths = [os.path.realpath(path) for path in outputs if isinstance(path, Path)]
    if len(set(paths)) < len(paths):
        raise MontageError(f"{max(paths, key=paths.count)}: two outputs have this name.")
    given = (args.tiles, args.matches, args.transforms, args.settings, args.lens)
    for path in (path for path in outputs if isinstance(path, Path)):  # Before any long reading.
        check_not_input(path, filter(None, given), overwrite=args.overwrite)


def match(args: Namespace) -> None:
    """Find matches, save them, and name the overlaps that have none."""
    _check_outputs(args, args.output)
    project = _project(args)
    saving.check_target(project, args.output, RENDER_MATCHES.saved_as, overwrite=args.overwrite)
    with progress_line() as progress:
        project = matching.match_all(project, progress)
    saving.save_matches(project, args.output, overwrite=args.overwrite)
    say(f"Wrote {args.output}", reporting.describe_input(project), *reporting.notes(project))
    with progress_line() as progress:
        solved = solving.solved(replace(project, settings=Settings()), "auto", progress)
    problems = find_problems(solved, solving.solution_of(solved))
    kinds = (ProblemKind.UNMATCHED_OVERLAP, ProblemKind.AMBIGUOUS_SEAM, ProblemKind.MISSING_IMAGE)
    say(*reporting.listed(solved, [p for p in as_found(problems) if p.kind in kinds]))
    if reasons := doubts(solved, solving.solution_of(solved), problems):
        say(reporting.verdict(reasons))


def render(args: Namespace) -> None:
    """Export the mosaic, stitching first where the input has only rough positions."""
    from napari_montage.workflow.outputs import exporting

    _check_outputs(args, args.output, args.save_lens)
    folder = volume_in(args) if args.matches or args.stitch else volume_behind(args)
    if folder is not None:
        if args.on_top:
            raise MontageError(f"{folder}: --on-top is for tiles or a project, not for a volume.")
        return render_volume(folder, args)
    if args.scheduler is not None or args.workers:
        raise MontageError(
            f"{public(args.tiles)}: --scheduler and --workers are for the output folder of align."
        )
    if is_url(args.tiles) and args.output.suffix.lower() != ".zarr":
        sections = Stack(args.tiles).chosen(args.z)
        if len(sections) > 1:
            raise MontageError(f"Choose a section (--z) among {listed(sections)}.")
    is_project = holds(args.tiles, Holds.PROJECT)
    # Cutting a section out of a saved project would discard its solution.
    project = _project(args, whole=is_project and args.matches is None)
    saving.checked_format(project, args.output, Holds.MOSAIC, overwrite=args.overwrite)
    project = project if is_project else _correcting_by_default(project, args)
    _check_lens_output(project, args)
    project = on_top(project, args.on_top) if args.on_top else project
    project, remarks = _placed(project, args, is_folder=os.path.isdir(args.tiles))
    with progress_line() as progress:
        drawn = exporting.draw(
            project,
            args.output,
            args.region,
            args.z,
            overwrite=args.overwrite,
            progress=progress,
            thickness_nm=args.thickness,
        )
    say(f"Wrote {args.output}", *drawn.facts())
    _save_lens(project, args)
    if project.solution is not None:
        problems = find_problems(project, project.solution)
        say(*reporting.summary(project, problems, drawn.doubts()))
        return
    say(*reporting.notes(project), *remarks)
    if reasons := [*reporting.doubts_of(project), *drawn.doubts()]:
        say(reporting.verdict(reasons))


def _correcting_by_default(project: Project, args: Namespace) -> Project:
    """Ask for the usual correction, unless a settings file or a flag has the say."""
    is_chosen = args.settings or "correct" in args or "model" in args
    return project if is_chosen else findings.correcting_by_default(project)


def _check_lens_output(project: Project, args: Namespace) -> None:
    if args.save_lens is None:
        return
    if project.settings.correct == "none" and project.provenance.correction.lens != "given":
        raise MontageError(f"{args.save_lens}: no lens would be estimated; add --correct lens.")
    saving.check_lens_target(project, args.save_lens, overwrite=args.overwrite)


def _save_lens(project: Project, args: Namespace) -> None:
    if args.save_lens is not None:
        saving.save_lens(project, args.save_lens, overwrite=args.overwrite)
        say(f"Wrote {args.save_lens}")


def _placed(project: Project, args: Namespace, *, is_folder: bool) -> tuple[Project, list[str]]:
    """Stitch the tiles, or say why they are drawn where the input puts them."""
    unchecked = "No seam is matched or checked."
    if args.stitch is False:
        return replace(project, solution=None), [f"The tiles are not stitched. {unchecked}"]
    asks_to_correct = getattr(args, "correct", "none") != "none" and project.solution is None
    if (
        args.stitch
        or is_folder
        or asks_to_correct
        or (len(project.matches) and project.solution is None)
    ):
        try:
            return _solved(project, args), []
        except NothingMatched:
            if args.stitch or not is_folder or project.provenance.reading.overlap:
                raise
            return project, [f"The tiles do not overlap, so they lie side by side. {unchecked}"]
    if project.solution is None and len(project.tiles) > 1 and project.stage.only_shifts:
        return project, [
            "The tiles are where the file puts them. To match and solve, add --stitch."
        ]
    return project, []


def solve(args: Namespace) -> None:
    """Solve, save, and say whether to trust the result."""
    _check_outputs(args, args.output, args.report, args.retake, args.problems, args.save_lens)
    start = time.perf_counter()
    project = _project(args)
    seconds = {"read": time.perf_counter() - start}
    saving.check_result_target(project, args.output, overwrite=args.overwrite)
    _check_reports(project, args)
    _check_lens_output(project, args)
    keeps_brightness = _keeps_brightness(args)
    project = _solved(project, args)
    if keeps_brightness:
        from napari_montage.workflow.brightness import with_brightness

        with progress_line() as progress:
            project = with_brightness(project, progress)
    with progress_line() as progress:
        progress("Looking for problems", 0.0)
        problems = find_problems(project, solving.solution_of(project))
        progress("Writing", 0.0)
        start = time.perf_counter()
        lost = saving.save(project, args.output, overwrite=args.overwrite)
        seconds["write"] = time.perf_counter() - start
        _save_reports(project, problems, seconds, args)
    say(f"Wrote {public(args.output)}", *lost, *reporting.summary(project, problems))
    _save_lens(project, args)


def _keeps_brightness(args: Namespace) -> bool:
    """Say whether the output is a project. Refuse flags that any other would lose."""
    is_project = isinstance(args.output, Path) and FORMATS.writer_of(args.output, Holds.PROJECT)
    if not is_project and (vars(args).get("flat_field") or vars(args).get("match_brightness")):
        raise MontageError(f"{public(args.output)}: only a .montage project keeps brightness.")
    return bool(is_project)


def check(args: Namespace) -> None:
    """Measure the seams of a montage as it stands, and say whether to trust it."""
    from napari_montage.workflow import checking

    _check_outputs(args, args.report, args.retake, args.problems)
    start = time.perf_counter()
    tolerance, folder = getattr(args, "tolerance", None), volume_behind(args)
    if folder is None:
        project = _project(args)
    elif (section := section_to_check(folder, args)) is not None:
        project = section
    else:
        return check_volume(folder, args)
    seconds = {"read": time.perf_counter() - start, "write": 0.0}
    _check_reports(project, args)
    with progress_line() as progress:
        project = checking.checked(project, tolerance, progress)
    problems = find_problems(project, solving.solution_of(project))
    _save_reports(project, problems, seconds, args)
    say(*reporting.summary(project, problems))


def _check_reports(project: Project, args: Namespace) -> None:
    if args.report is not None:
        saving.check_target(project, args.report, (), overwrite=args.overwrite)
    if args.problems is not None:
        saving.checked_format(project, args.problems, Holds.PROBLEMS, overwrite=args.overwrite)
    if args.retake is not None:
        retakes.check_retake_target(project, args.retake, overwrite=args.overwrite)


def _save_reports(
    project: Project, problems: list[Problem], seconds: dict[str, float], args: Namespace
) -> None:
    if args.report is not None:
        report = reporting.report_with(project, problems)
        report["seconds"] = {"read": seconds["read"], **report["seconds"], **seconds}
        save_report(project, report, args.report, overwrite=args.overwrite)
    if args.problems is not None:
        saving.save_problems(project, problems, args.problems, overwrite=args.overwrite)
    if args.retake is not None:
        retakes.save_retakes(project, problems, args.retake, overwrite=args.overwrite)


def sweep(args: Namespace) -> None:
    """Sweep λ."""
    _check_outputs(args, args.output)
    project = _project(args)
    saving.checked_format(project, args.output, Holds.SWEEP, overwrite=args.overwrite)
    project = _matched(project, args)
    with progress_line() as progress:
        solver = solving.prepare(project, None, args.backend, progress)
        curves, project = solving.curves_of(solver, progress), solving.solved_by(solver)
    saving.save_sweep(project, curves, args.output, overwrite=args.overwrite)
    say(f"Wrote {args.output}", reporting.describe_solution(project, solving.solution_of(project)))
    if reasons := reporting.doubts_of(project):
        say(reporting.verdict(reasons))


def open_viewer(args: Namespace) -> None:
    """Read the files first, so that a fault in them ends the command before a window opens."""
    if (folder := volume_in(args)) is not None:
        from napari_montage.ui.launch import launch_volume

        return launch_volume(folder, args.z, args.backend)
    found = None if args.tiles is None else series_or_project(args, partial(_read, args))
    if found is not None and not isinstance(found, Project):
        from napari_montage.ui.launch import launch_series

        return launch_series(found, args.tiles, args.backend)
    if (project := found) is not None and not holds(args.tiles, Holds.PROJECT):
        project = _correcting_by_default(project, args)
    whole_file = isinstance(args.tiles, Path) and args.z is None
    _launch(project, args.tiles if whole_file else None, args.backend)


def demo(args: Namespace) -> None:
    """Open a sample."""
    tiles, matches = sample_files("raw" if args.raw else "problems" if args.problems else "section")
    wanted = loading.Wanted(tiles=tiles, matches=matches)
    project = loading.open_files(wanted, chooser(args), silent)
    _launch(_correcting_by_default(project, args), None, "auto")


def _launch(project: Project | None, path: Path | None, backend: str) -> None:
    from napari_montage.ui.launch import launch

    launch(project, path, backend)


COMMANDS: dict[str, Callable[[Namespace], None]] = {
    "align": align,
    "check": check,
    "demo": demo,
    "match": match,
    "open": open_viewer,
    "render": render,
    "solve": solve,
    "sweep": sweep,
}
