"""What the commands do with volumes."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import fields
from pathlib import Path

from napari_montage.core.errors import MontageError
from napari_montage.core.records.settings import Aligning, Recipe
from napari_montage.formats.base.urls import public
from napari_montage.formats.recognise import aligned_folder

from .choosing import chooser
from .terminal import progress_line, say


def volume_in(args: Namespace) -> Path | None:
    """Give the folder if TILES is an aligned volume."""
    folder = aligned_folder(args.tiles) if isinstance(args.tiles, Path) else None
    if folder is not None and args.matches is not None:
        raise MontageError(f"{folder} is an aligned volume, which has its matches.")
    return folder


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
        scheduler=args.scheduler, workers=args.workers, gigabytes_each=aligning.memory
    )
    engine = Engine(Store(args.output.absolute()), cluster, bars=True)
    names = (args.tiles, args.matches, args.images, args.transforms, args.rough)
    inputs, recipe = Inputs.of(*names, args.z), chooser(args)(Recipe())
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
    )
    written = [args.output / "tiles.json", args.output / "report.json", *filter(None, [stack])]
    say(f"Wrote {', '.join(public(each) for each in written)}", *summary(report))


def render_volume(folder: Path, args: Namespace) -> None:
    """Export sections of an aligned volume."""
    from napari_montage.volume.inputs.options import changes_in
    from napari_montage.volume.outputs.exporting import export_volume

    recipe = chooser(args)(Recipe())
    changes = changes_in(recipe, _given(args, recipe))
    with progress_line() as progress:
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
        )
    say(f"Wrote {args.output}", *told)
