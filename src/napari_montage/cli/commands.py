"""What each command does."""

from __future__ import annotations

import json
import os
import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path

from ..core.errors import MontageError, Progress, silent
from ..core.problems import find_problems
from ..core.project import Project
from ..core.settings import Settings
from ..formats.files import write_bytes
from ..workflow import edits, loading, reporting, saving, solving
from ..workflow.samples import sample_files
from .terminal import say


def _project(args: Namespace, progress: Progress = silent) -> Project:
    given = {
        option.name: getattr(args, option.name)
        for option in fields(Settings)
        if option.name in args
    }
    Settings(**given)  # A mistyped number should not wait for the files to be read.
    project = loading.open_files(
        args.tiles, args.matches, args.images, args.transforms, args.frame, progress
    )
    if args.freeze:
        project = edits.freeze(project, args.freeze)
    for name, factor in args.stiffen:
        project = edits.stiffen(project, [name], factor)
    return edits.with_settings(project, **given)


def _check_outputs(args: Namespace, *outputs: Path | None) -> None:
    paths = [os.path.realpath(path) for path in outputs if path is not None]
    if len(set(paths)) < len(paths):
        raise MontageError(f"{max(paths, key=paths.count)}: two outputs have this name.")
    if not args.overwrite and (source := os.path.realpath(args.tiles)) in paths:
        raise MontageError(f"{source} is an input. Choose another name, or add --overwrite.")


def solve(args: Namespace) -> None:
    """Solve, save, and say whether to trust the result."""
    _check_outputs(args, args.output, args.report, args.problems)
    start = time.perf_counter()
    project = _project(args)
    read = time.perf_counter() - start
    saving.check_result_target(project, args.output, args.overwrite)
    for path, suffixes in ((args.report, ()), (args.problems, (".csv",))):
        if path is not None:
            saving.check_target(project, path, suffixes, args.overwrite)
    project = solving.solve(project, backend=args.backend)
    problems = find_problems(project, saving.solution_of(project))
    start = time.perf_counter()
    saving.save(project, args.output, overwrite=args.overwrite)
    write = time.perf_counter() - start
    if args.report is not None:
        report = reporting.report_with(project, problems)
        report["seconds"] = {"read": read, **report["seconds"], "write": write}
        write_bytes(args.report, json.dumps(report, indent=1).encode() + b"\n")
    if args.problems is not None:
        saving.save_problems(project, problems, args.problems, overwrite=args.overwrite)
    say(f"Wrote {args.output}", *reporting.summary(project, problems))


def sweep(args: Namespace) -> None:
    """Sweep λ."""
    _check_outputs(args, args.output)
    project = _project(args)
    saving.check_target(project, args.output, (".csv", ".png"), args.overwrite)
    solver = solving.prepare(project, None, args.backend)
    curves, project = solving.curves_of(solver), solving.solved_by(solver)
    saving.save_sweep(project, curves, args.output, overwrite=args.overwrite)
    say(f"Wrote {args.output}", reporting.describe_solution(project, saving.solution_of(project)))


def open_viewer(args: Namespace) -> None:
    """Read the files first, so that a fault in them ends the command before a window opens."""
    project = None if args.tiles is None else _project(args)
    _launch(project, args.tiles, args.backend)


def demo(args: Namespace) -> None:
    """Open a sample."""
    _launch(loading.load(*sample_files("problems" if args.problems else "section")), None, "auto")


def _launch(project: Project | None, path: Path | None, backend: str) -> None:
    from ..ui.launch import launch

    launch(project, path, backend)


COMMANDS: dict[str, Callable[[Namespace], None]] = {
    "demo": demo,
    "open": open_viewer,
    "solve": solve,
    "sweep": sweep,
}
