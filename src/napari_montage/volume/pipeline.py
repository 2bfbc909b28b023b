"""Align a volume, from its input to its output."""

from __future__ import annotations

import json
import time
from collections.abc import Collection, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from napari_montage.core.errors import MontageError
from napari_montage.core.layout.sections import Sections
from napari_montage.core.linalg.backends import choose_backend
from napari_montage.core.records.settings import (
    STAGES,
    Aligning,
    Matching,
    Reading,
    Recipe,
    Settings,
)
from napari_montage.formats.base.urls import public
from napari_montage.formats.renderws.service import check_new_stack, write_stack
from napari_montage.volume.inputs.intake import Inputs, Intake, read_tiles, take_in
from napari_montage.volume.inputs.options import Changes, changes_in, of_reading, overridden
from napari_montage.volume.outputs.reporting import report_of
from napari_montage.volume.runner.cluster import Cluster
from napari_montage.volume.runner.engine import Engine, code_stamp
from napari_montage.volume.runner.manifest import Volume
from napari_montage.volume.runner.store import Store
from napari_montage.volume.tasks.montage import LensFile
from napari_montage.volume.tasks.rough_alignment import runs_of
from napari_montage.workflow.inputs.loading import StrPath

from . import montages, stages
from .dense.local import follow_repairs
from .dense.stage import align_densely
from .fit.stage import judge_fit
from .folds.stage import cut_at_folds, find_folds
from .order.renumbering import put_in_order, request_of
from .outputs import extras, result_files
from .rough_stage import align_roughly
from .runner import tidying


@dataclass(frozen=True, kw_only=True)
class Extras:
    """Where to write the lenses, and the list of places to image again."""

    lens: Path | None = None
    retake: Path | None = None


def align(
    tiles: StrPath,
    matches: StrPath | None = None,
    *,
    output: StrPath,
    settings: Settings | None = None,
    correct: str | None = None,
    lens: StrPath | None = None,
    save_lens: StrPath | None = None,
    tolerance: float | None = None,
    z: str | float | Iterable[float] | None = None,
    images: StrPath | None = None,
    transforms: StrPath | None = None,
    rough: StrPath | None = None,
    output_stack: str | None = None,
    overwrite: bool = False,
    scheduler: str | None = None,
    workers: int = 0,
    backend: str = "auto",
    **options: Any,
) -> dict[str, Any]:
    """Align a volume into a folder, as ``napari-montage align`` does, and give its report.

    The workers are new processes, so a script must call this under
    ``if __name__ == "__main__":``.

    Parameters
    ----------
    tiles
        The tiles of all sections: a file, a folder, or the URL of a Render stack.
    matches
        Point matches within and across sections: a file, a folder, or the URL of a collection.
        Those that are lacking are sought in the images.
    output
        The folder for ``tiles.json``, ``report.json`` and the work. A second run takes up what
        the first has finished.
    settings
        How to solve. Without them, projects keep their own.
    correct
        ``"none"``, ``"lens"``, ``"elastic"`` or ``"auto"``, in place of that of the settings. Each
        camera gets one lens for the whole volume, estimated from several sections.
    lens
        A lens file, whose lenses are used and not estimated.
    save_lens
        Where to write the lenses, for other volumes and sections.
    tolerance
        In pixels, in place of that of the settings.
    z
        The sections to align: one, several, or text such as ``"0:10,15"``. By default all.
    images
        A folder in which to look for the images that are not where the tiles say.
    transforms
        A file of the shared Render transforms that the tiles refer to.
    rough
        Tiles that are roughly aligned already, whose places stand in for the rough alignment.
    output_stack
        The URL of a Render stack that gets the result too.
    overwrite
        Whether an existing stack, or files that were not written here, may be replaced.
    scheduler
        The address or the file of a dask scheduler. By default workers start on this machine.
    workers
        How many start here. 0 suits the number to the cores and the memory.
    backend
        The sparse solver: ``"auto"``, ``"cholmod"`` or ``"scipy"``.
    **options
        The options of aligning, reading and matching, as ``docs/reference.md`` describes them.
        ``stiffen_sections`` maps sections to factors. A project keeps those that are not given.

    Returns
    -------
    report
        What ``report.json`` holds. ``report["trusted"]`` is the verdict.

    Examples
    --------
    Starting the workers takes some seconds.

    >>> import napari_montage as nm
    >>> tiles, matches = "sample_data/section/tiles.json", "sample_data/section/matches.json"
    >>> report = nm.align(tiles, matches, output="aligned", workers=1)
    >>> report["tiles"], report["trusted"]
    (20, True)
    """
    stiffened: Mapping[Any, float] = options.pop("stiffen_sections", {})
    options["stiffen_sections"] = [(_as_text(k), factor) for k, factor in stiffened.items()]
    for name in ("freeze_sections", "section_order"):
        options[name] = _as_text(options.get(name, ""))
    if isinstance(options.get("stages"), str):
        options["stages"] = options["stages"].split(",")
    if isinstance(weight := options.get("weight_across"), str | float | int):
        options["weight_across"] = [] if weight == "auto" else [float(weight)]

    def some(kind: type[Any]) -> Any:
        given = {f.name: options.pop(f.name) for f in fields(kind) if f.name in options}
        return kind(**{k: tuple(v) if isinstance(v, list) else v for k, v in given.items()})

    named = [*options, *(option.name for option in fields(Settings) if settings is not None)]
    aligning = some(Aligning)
    recipe = Recipe(reading=some(Reading), matching=some(Matching), solver=settings or Settings())
    asked = {"correct": correct, "tolerance": tolerance}
    changes = {name: value for name, value in asked.items() if value is not None}
    if options:
        raise TypeError(f"align() got an unexpected keyword argument {next(iter(options))!r}")
    sections = None if z is None else Sections.parse(_as_text(z))
    inputs = Inputs.of(tiles, matches, images, transforms, rough, sections, lens)
    engine = Engine(
        Store(Path(output).absolute()),
        Cluster(scheduler=scheduler, workers=workers, gigabytes_each=aligning.memory),
    )
    return run(
        engine,
        inputs,
        overridden(recipe, changes),
        aligning,
        backend=backend,
        stack=output_stack,
        overwrite=overwrite,
        given=[*named, *changes],
        wanted=Extras(lens=None if save_lens is None else Path(save_lens)),
    )


def _as_text(z: Any) -> str:
    """Write one section, or several, as `Sections.parse` reads them."""
    return ",".join(map(str, z)) if isinstance(z, Iterable) and not isinstance(z, str) else str(z)


def run(
    engine: Engine,
    inputs: Inputs,
    recipe: Recipe,
    aligning: Aligning,
    *,
    backend: str = "auto",
    stack: str | None = None,
    overwrite: bool = False,
    given: Collection[str] = (),
    wanted: Extras | None = None,
) -> dict[str, Any]:
    """Do what `align` does.

    An option of the recipe overrides a project's own if it is not the default, or is ``given``.
    """
    store, start, changes = engine.store, time.perf_counter(), changes_in(recipe, given)
    wanted = wanted or Extras()
    sources = [each for each in (inputs.tiles, inputs.matches, inputs.rough) if each is not None]
    if not recipe.solver.regularise:
        raise MontageError("A volume cannot be aligned without regularisation.")
    asked, backend = backend, choose_backend(backend).name
    for text in filter(None, [aligning.freeze_sections, *dict(aligning.stiffen_sections)]):
        Sections.parse(text)
    lens_path = None if inputs.lens is None else Path(inputs.lens)
    lens = None if lens_path is None else LensFile.at(lens_path)
    tidying.check_folder(store, filter(None, [*sources, inputs.transforms]), overwrite=overwrite)
    if stack is not None:
        check_new_stack(stack, sources, overwrite=overwrite)
    store.prepare()
    tidying.clear_parts(store)
    with closing(engine):
        intake = take_in(engine, inputs, of_reading(changes))
        request = request_of(inputs, intake, recipe, given, asked)
        put_in_order(engine, intake, aligning.section_order)
        rough = None if inputs.rough is None else _read_rough(engine, inputs, changes, intake)
        tidying.check_results(store, intake.files, overwrite=overwrite)
        _check_evidence(intake, inputs)
        _check_extras(store, wanted, intake, changes, has_lens=bool(lens), overwrite=overwrite)
        if rough is None and not aligning.runs("rough") and any(map(aligning.runs, STAGES[2:])):
            montages.check_layouts(intake.sections)
        volume = montages.make_montages(
            engine, intake, changes, aligning, backend=backend, lens=lens
        )
        volume.request = request
        _across(engine, volume, intake, rough)
        find_folds(engine, volume)
        found = result_files.write_found_matches(engine, volume, intake)
        if aligning.runs("dense"):
            cut_at_folds(engine, volume)
            align_densely(engine, volume)
        if aligning.runs("fine") or aligning.runs("dense"):
            follow_repairs(engine, volume, range(len(volume.sections)))
        stages.finish(engine, volume, range(len(volume.sections)))
        judge_fit(engine, volume)
        stages.look_ahead(engine, volume)
    volume.tasks = {
        label: {"computed": engine.computed[label], "reused": engine.reused[label], "seconds": s}
        for label, s in engine.seconds.items()
    }
    result_files.write_tiles(store, volume)
    volume.seconds = time.perf_counter() - start
    result_files.write_records(store, volume)
    tidying.clear_found_matches(store, found, volume.inputs)
    tidying.clear_outdated_work(store, code_stamp())
    if stack is not None:
        write_stack(stack, result_files.collections(store, volume), sources, overwrite=overwrite)
    if wanted.retake is not None:
        extras.write_retakes(wanted.retake, extras.retakes_of(store, volume))
    if wanted.lens is not None:
        extras.save_lenses(store, volume, lens_path, wanted.lens)
    return json.loads(json.dumps(report_of(volume)))


def _check_extras(
    store: Store,
    wanted: Extras,
    intake: Intake,
    changes: Changes,
    *,
    has_lens: bool,
    overwrite: bool,
) -> None:
    if wanted.retake is not None:
        extras.check_extra(store, wanted.retake, ".csv", intake.files, overwrite=overwrite)
    if wanted.lens is None:
        return
    asked = (overridden(cut.recipe, changes).solver.correct for cut in intake.sections)
    if not has_lens and all(correct == "none" for correct in asked):
        raise MontageError(f"{wanted.lens}: no lens would be estimated; add --correct lens.")
    extras.check_extra(store, wanted.lens, ".json", intake.files, overwrite=overwrite)


def _check_evidence(intake: Intake, inputs: Inputs) -> None:
    cuts = intake.sections
    if not (intake.pieces or any(cut.has_images or cut.has_matches for cut in cuts)):
        raise MontageError(
            f"{public(inputs.tiles)}: there are no matches for these tiles, and no image was "
            "found in which to seek them."
        )


def _read_rough(
    engine: Engine, inputs: Inputs, changes: Changes, intake: Intake
) -> dict[float, str]:
    """Give the projects of the user's own rough alignment, by z."""
    apart = Intake()  # Only the places of its tiles count, so what else it holds is no loss.
    found, _ = read_tiles(engine, str(inputs.rough), inputs, of_reading(changes), apart)
    intake.files += apart.files
    theirs = {cut.z: cut.project for each in found for cut in each.sections}
    return {cut.z: theirs[cut.input_z] for cut in intake.sections if cut.input_z in theirs}


def _across(engine: Engine, volume: Volume, intake: Intake, given: dict[float, str] | None) -> None:
    """Run the stages after the montage. The input stands in for those that are left out."""
    aligning, sections = volume.aligning, volume.sections
    rough, fine, seamless, dense = map(aligning.runs, STAGES[1:])
    if rough or fine or seamless or dense:
        across = {(a, b): names for (a, b), names in sorted(intake.pieces.items()) if a != b}
        volume.pairs = stages.judged(engine, volume, across)
    samples: dict[stages.Places, str] = {}
    if given is not None:
        stages.take_rough(engine, volume, given)
    elif rough:
        samples = align_roughly(engine, volume)
    else:
        moved = (fine or dense) and aligning.runs("montage")
        stages.take_rough(engine, volume, {s.z: s.source for s in sections} if moved else None)
    if fine:
        run = runs_of(len(sections), volume.joined)
        if not volume.rough_is_ours:  # A given rough alignment relates every section to the others.
            run[:] = 0
        near = [p for d in range(1, aligning.depth + 1) for p in stages.wanted_pairs(volume, d)]
        pairs: dict[stages.Places, str | None] = {(a, b): None for a, b in near if run[a] == run[b]}
        stages.match_finely(engine, volume, pairs | samples)
        stages.place(engine, volume, stages.align_finely(engine, volume))
    else:
        as_given = seamless and not rough and given is None
        stages.place(engine, volume, None if as_given else [[] for _ in sections])
