"""Draw the sections of an aligned volume."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from napari_montage.core.errors import MontageError, Progress, silent
from napari_montage.core.layout.sections import Sections
from napari_montage.core.records.settings import Rendering
from napari_montage.drawing.scene import Scene
from napari_montage.formats.recognise import aligned_folder
from napari_montage.volume.inputs.options import Changes, of_pixels, overridden, with_changes
from napari_montage.volume.runner.cluster import Cluster
from napari_montage.volume.runner.manifest import Section, read_volume
from napari_montage.volume.runner.store import Store
from napari_montage.volume.runner.tidying import inputs_in
from napari_montage.volume.tasks.exporting import Placed, unused_in
from napari_montage.workflow.outputs import planning
from napari_montage.workflow.outputs.exporting import MOSAIC_SUFFIXES
from napari_montage.workflow.outputs.guard import StrPath, check_output
from napari_montage.workflow.outputs.stacking import write_plan

from .accounting import omissions_in
from .reporting import conclusion, left_out, report_of
from .resuming import write_in_tasks


def scene_of(
    store: Store, section: Section, images: Path | None = None, changes: Changes | None = None
) -> Scene:
    """Give a section as it lies in the volume, with its field."""
    return _placed(store, section, images, changes or {}).scene()


def _placed(store: Store, section: Section, images: Path | None, changes: Changes) -> Placed:
    return Placed(
        folder=str(store.folder.resolve()),
        z=section.z,
        project=section.montage.project,
        placement=section.placement,
        images=None if images is None else str(images.resolve()),
        changes=changes,
    )


def render_volume(
    folder: StrPath,
    path: StrPath,
    *,
    z: str | float | None = None,
    region: Sequence[float] | None = None,
    thickness_nm: float | None = None,
    images: StrPath | None = None,
    overwrite: bool = False,
    scheduler: str | None = None,
    workers: int = 0,
    **options: Any,
) -> list[str]:
    """Export an aligned volume, as ``napari-montage render FOLDER`` does.

    An ``.ome.zarr`` appears only once it is whole. After a kill, the same call takes up the
    sections that were drawn. With workers, a script must call this under
    ``if __name__ == "__main__":``.

    Parameters
    ----------
    folder
        The output of `align`.
    path
        Ends in ``.ome.zarr``. A single section may also go into an ``.ome.tif`` or a ``.png``.
    z
        The sections: one, or text such as ``"0:10,15"``. By default all.
    region
        x, y, width and height, in pixels of the whole volume at full scale.
    thickness_nm
        The distance between planes, in place of what the input says.
    images
        A folder in which to look for the images that are not where the tiles say.
    overwrite
        Whether an input, or a file that this package did not write, may be replaced.
    scheduler
        The address or the file of a dask scheduler, whose workers draw the sections.
    workers
        How many workers start on this machine instead. By default this process draws.
    **options
        ``scale``, ``blend``, ``flat_field``, ``match_brightness`` and ``zarr_version``, as for
        `render`. Those that are not given are the volume's own.

    Returns
    -------
    list of str
        The size of the export, then all that was left out, then the verdict.

    Examples
    --------
    >>> import napari_montage as nm
    >>> tiles, matches = "sample_data/section/tiles.json", "sample_data/section/matches.json"
    >>> report = nm.align(tiles, matches, output="volume", workers=1)
    >>> nm.render_volume("volume", "volume.ome.zarr", region=(0, 0, 400, 200), scale=0.5)[0]
    'The mosaic is 200 × 100 px of uint8.'
    """
    if unknown := options.keys() - {option.name for option in fields(Rendering)}:
        raise TypeError(f"render_volume() got an unexpected keyword argument {min(unknown)!r}")
    if (found := aligned_folder(Path(folder))) is None:
        raise MontageError(f"{folder} is no aligned volume. Give the output folder of align.")
    return export_volume(
        found,
        Path(path),
        {name: value for name, value in options.items() if value is not None},
        sections=None if z is None else Sections.parse(z),
        region=region,
        thickness_nm=thickness_nm,
        images=None if images is None else Path(images),
        overwrite=overwrite,
        progress=silent,
        cluster=cluster_for(scheduler, workers),
    )


def cluster_for(scheduler: str | None, workers: int) -> Cluster | None:
    """Give the cluster that an export is asked to use, if any."""
    return Cluster(scheduler=scheduler, workers=workers) if scheduler or workers else None


def export_volume(
    folder: Path,
    target: Path,
    changes: Changes,
    *,
    sections: Sections | None,
    region: Sequence[float] | None,
    thickness_nm: float | None,
    images: Path | None,
    overwrite: bool,
    progress: Progress,
    cluster: Cluster | None = None,
    bars: bool = False,
) -> list[str]:
    """Export some sections, or all, on the canvas of the whole volume.

    Gives lines for the user, which end with whether to trust the result. A cluster reports no
    ``progress``, but may show the engine's ``bars``.
    """
    store, volume = Store(folder.absolute()), read_volume(folder)
    every, ledger = volume.sections, omissions_in(volume)
    boxes = np.array([section.figures.box for section in every if section.figures])
    if sections is not None:
        every = list(compress(every, sections.among([section.z for section in every], folder)))
    check_output(target, inputs_in(store, volume, images), MOSAIC_SUFFIXES, overwrite=overwrite)
    is_zarr = target.suffix.lower() == ".zarr"
    if cluster is not None and not is_zarr:
        raise MontageError(f"{target}: workers can only write an .ome.zarr.")
    options = overridden(volume.recipe, changes).rendering
    placed = [_placed(store, section, images, of_pixels(changes)) for section in every]
    chosen = [planning.Section(each.z, partial(each.scene, options)) for each in placed]
    whole = planning.window_around(boxes[:, :2].min(0) - 0.5, boxes[:, 2:].max(0) - 0.5)
    window = planning.window_in(whole, region, options.scale)
    first = with_changes(store.project(every[0].source), of_pixels(changes))
    plan = planning.plan_for(chosen, window, options, first.tiles, thickness_nm)
    if is_zarr:
        drawn, done = write_in_tasks(target, plan, placed, progress, cluster=cluster, bars=bars)
        unused = [omission for each in done for omission in each.unused]
    else:
        drawn, unused = write_plan(target, plan, progress), unused_in(placed[0].scene())
    # The other planes of a file may belong to other sections; reading has accounted for those.
    known = {"plane", *(omission.kind for omission in ledger if not omission.asked)}
    drawn.omissions += [omission for omission in unused if omission.kind not in known]
    report = report_of(volume)
    return [*drawn.facts(), *left_out(report), *conclusion(report, drawn.doubts())]
