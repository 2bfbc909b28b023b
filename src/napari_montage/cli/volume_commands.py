"""What the commands do with volumes."""

from __future__ import annotations

import json
from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import fields, replace
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING

from napari_montage.core.errors import MontageError, Progress, silent
from napari_montage.core.records.settings import Aligning, Recipe
from napari_montage.formats.base.safe_writing import write_bytes
from napari_montage.formats.base.urls import public
from napari_montage.formats.recognise import aligned_folder

from .choosing import chooser
from .progress import progress_line
from .terminal import say

if TYPE_CHECKING:
    from napari_montage.core.records.project import Project
    from napari_montage.volume.inputs.options import Changes
    from napari_montage.volume.runner.manifest import Section, Volume
    from napari_montage.volume.series.series import Series


def volume_in(args: Namespace) -> Path | None:
    """Give the folder if TILES is an aligned volume."""
    folder = aligned_folder(args.tiles) if isinstance(args.tiles, Path) else None
    if folder is not None and args.matches is not None:
        raise MontageError(f"{folder} is an aligned volume, which has its matches.")
    return folder


def volume_behind(args: Namespace) -> Path | None:
    """Give the folder also if TILES is its tile specs. It knows where the images are."""
    if (folder := volume_in(args)) is not None or not isinstance(args.tiles, Path):
        return folder
    if aligned_folder(args.tiles.parent) is None:
        return None
    from napari_montage.volume.outputs.result_files import folder_behind

    return folder_behind(args.tiles)


def series_or_project(args: Namespace, read: Callable[[Progress], Project]) -> Series | Project:
    """Open TILES for the dock: a folder of several sections as a series, and else by ``read``."""
    from napari_montage.volume.series.homes import series_or_section
    from napari_montage.volume.series.record import may_be_series
    from napari_montage.workflow.inputs.loading import Wanted
    from napari_montage.workflow.session import findings

    if not may_be_series(args.tiles) or args.freeze or args.stiffen:
        with progress_line() as progress:
            return read(progress)
    recipe = chooser(args)(Recipe())
    is_given = bool(_given(args, recipe))
    if not (args.settings or "correct" in args or "model" in args):
        recipe = replace(recipe, solver=replace(recipe.solver, correct=findings.DEFAULT_CORRECTION))
    wanted = Wanted(
        tiles=args.tiles,
        matches=args.matches,
        images=args.images,
        transforms=args.transforms,
        sections=args.z,
    )
    with progress_line() as progress:
        return series_or_section(wanted, recipe if is_given else None, args.lens, read, progress)


def _changes(args: Namespace) -> Changes:
    from napari_montage.volume.inputs.options import changes_in

    recipe = chooser(args)(Recipe())
    return changes_in(recipe, _given(args, recipe))


def _given(args: Namespace, recipe: Recipe) -> list[str]:
    """Name the options that a flag has set, or all if there is a settings file."""
    from napari_montage.volume.inputs.options import options_in

    return [name for name in options_in(recipe) if name in args or args.settings is not None]


def align(args: Namespace) -> None:
    """Align a volume, and say whether to trust the result."""
    from napari_montage.volume import pipeline  # Loads OpenCV.
    from napari_montage.volume.inputs.intake import Inputs
    from napari_montage.volume.outputs.reporting import summary
    from napari_montage.volume.runner.cluster import Cluster
    from napari_montage.volume.runner.engine import Engine
    from napari_montage.volume.runner.store import Store

    given = {o.name: getattr(args, o.name) for o in fields(Aligning) if o.name in args}
    given["stiffen_sections"] = tuple(given.get("stiffen_sections", ()))
    aligning = Aligning(**given)
    cluster = Cluster(
        scheduler=args.scheduler,
        workers=args.workers,
        gigabytes_each=aligning.memory,
        may_fork=args.is_own_process,
    )
    engine = Engine(Store(args.output.absolute()), cluster, bars=True)
    names = (args.tiles, args.matches, args.images, args.transforms, args.rough)
    inputs, recipe = Inputs.of(*names, args.z, args.lens), chooser(args)(Recipe())
    wanted = pipeline.Extras(lens=args.save_lens, retake=args.retake)
    stack = args.output_stack
    report = pipeline.run(
        engine,
        inputs,
        recipe,
        aligning,
        backend=args.backend,
        stack=stack,
        overwrite=args.overwrite,
        given=_given(args, recipe),
        wanted=wanted,
    )
    written = [args.output / "tiles.json", args.output / "report.json"]
    written += filter(None, [stack, wanted.lens, wanted.retake])
    say(f"Wrote {', '.join(public(each) for each in written)}", *summary(report))


def render_volume(folder: Path, args: Namespace) -> None:
    """Export sections of an aligned volume."""
    from napari_montage.volume.outputs.exporting import cluster_for, export_volume

    changes, cluster = _changes(args), cluster_for(args.scheduler, args.workers)
    with nullcontext(silent) if cluster else progress_line() as progress:
        told = export_volume(
            folder,
            args.output,
            changes,
            sections=args.z,
            region=args.region,
            thickness_nm=args.thickness,
            images=args.images,
            overwrite=args.overwrite,
            progress=progress,
            cluster=cluster,
            bars=cluster is not None,
        )
    say(f"Wrote {args.output}", *told)


def _chosen(folder: Path, args: Namespace) -> tuple[Volume, list[Section]]:
    from napari_montage.volume.runner.manifest import read_volume

    volume = read_volume(folder)
    if args.z is None:
        return volume, volume.sections
    is_chosen = args.z.among([section.z for section in volume.sections], folder)
    return volume, list(compress(volume.sections, is_chosen))


def section_to_check(folder: Path, args: Namespace) -> Project | None:
    """Give the section of a volume that ``--z`` names, or None unless it names just one."""
    from napari_montage.volume.checking import placed_section
    from napari_montage.volume.runner.store import Store

    volume, chosen = _chosen(folder, args)
    if args.z is None or len(chosen) > 1:
        return None
    return placed_section(Store(folder.absolute()), volume, chosen[0], _changes(args), args.images)


def check_volume(folder: Path, args: Namespace) -> None:
    """Measure the seams and the fit of an aligned volume, and say whether to trust it."""
    from napari_montage.volume.checking import checked
    from napari_montage.volume.fit.verdict import describe_fit
    from napari_montage.volume.outputs.extras import write_retakes
    from napari_montage.volume.outputs.reporting import conclusion
    from napari_montage.volume.outputs.seam_report import describe_seams
    from napari_montage.volume.runner.store import Store
    from napari_montage.volume.runner.tidying import inputs_in
    from napari_montage.workflow.outputs.guard import check_output
    from napari_montage.workflow.report_page.saving import PAGE_SUFFIXES

    store, (volume, chosen) = Store(folder.absolute()), _chosen(folder, args)
    is_page = args.report is not None and args.report.name.lower().endswith(PAGE_SUFFIXES)
    if is_page or args.problems is not None:
        raise MontageError(
            f"{args.problems or args.report}: a page or a problem list is of one section of a "
            "volume. Choose it (--z), or ask for a report in .json."
        )
    for target, suffixes in ((args.report, ()), (args.retake, (".csv",))):
        if target is not None:
            inputs = inputs_in(store, volume, args.images)
            check_output(target, inputs, suffixes, overwrite=args.overwrite)
    with progress_line() as progress:
        report, retakes = checked(
            store, volume, chosen, _changes(args), images=args.images, progress=progress
        )
    if args.report is not None:
        write_bytes(args.report, json.dumps(report, indent=1).encode() + b"\n")
    if args.retake is not None:
        write_retakes(args.retake, retakes)
    say(*describe_seams(report), *describe_fit(report), *conclusion(report))
