"""Export the mosaic of a section, or the sections of a project as a volume."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from napari_montage.core.arrays import Indices
from napari_montage.core.errors import MontageError, Progress, silent
from napari_montage.core.layout.sections import Sections
from napari_montage.core.records.ledger import Omission
from napari_montage.core.records.project import Project
from napari_montage.formats.base.registry import Holds
from napari_montage.formats.known import FORMATS
from napari_montage.images.files.contents import unused_contents
from napari_montage.workflow.reporting import doubts_of

from .drawn import Drawn
from .guard import StrPath
from .saving import check_target

MOSAIC_SUFFIXES = FORMATS.suffixes_to_save(Holds.MOSAIC)


def render(
    project: Project,
    path: StrPath,
    *,
    scale: float | None = None,
    region: Sequence[float] | None = None,
    z: float | None = None,
    blend: str | None = None,
    flat_field: bool | None = None,
    match_brightness: bool | None = None,
    zarr_version: str | None = None,
    overwrite: bool = False,
) -> list[str]:
    """Write the mosaic of the solution or, if there is none, of the input transforms.

    Options that are not given are the project's own: full scale, feathered, uncorrected.

    Parameters
    ----------
    project
        Its tiles must have images.
    path
        Ends in ``.ome.tif``, ``.ome.zarr`` or ``.png``. The first two get all time points,
        channels and planes of the tiles, and a PNG only the picture that is matched.
    scale
        Pixels of the mosaic for each pixel of the world; 0.25 gives a quarter of the width.
    region
        x, y, width and height, in pixels of the whole mosaic at full scale.
    z
        The section. Without it, several sections go into an ``.ome.zarr`` as a volume.
    blend
        ``"feather"``, ``"hard"``, or ``"seam"`` to cut where the tiles agree best.
    flat_field
        Whether to take out the shading that all tiles share.
    match_brightness
        Whether to level the tiles' brightness and contrast by their overlaps.
    zarr_version
        ``"0.4"``, or ``"0.5"``, whose shards make far fewer files.
    overwrite
        Whether an input, or a file that this package did not write, may be replaced.

    Returns
    -------
    list of str
        The size of the mosaic, then a line for all that was left out. If anything speaks
        against the mosaic, the last line begins with ``Do not trust``.

    Examples
    --------
    >>> import tempfile
    >>> import napari_montage as nm
    >>> project = nm.load("sample_data/section/tiles.json")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lines = nm.render(project, f"{folder}/mosaic.png", region=(0, 0, 400, 200), scale=0.5)
    >>> lines[0]
    'The mosaic is 200 × 100 px of uint8.'
    """
    given = {
        "scale": scale,
        "blend": blend,
        "flat_field": flat_field,
        "match_brightness": match_brightness,
        "zarr_version": zarr_version,
    }
    project = with_rendering(project, given)
    return export(project, path, region, z, overwrite=overwrite, progress=silent)


def with_rendering(project: Project, given: Mapping[str, Any]) -> Project:
    """Change some options of the export. None leaves an option as the project has it."""
    known = asdict(project.rendering)
    if unknown := [name for name in given if name not in known]:
        raise MontageError(f"{unknown[0]!r} is no option of a mosaic. It has {', '.join(known)}.")
    changes = {name: value for name, value in given.items() if value is not None}
    return replace(project, rendering=replace(project.rendering, **changes))


def export(
    project: Project,
    path: StrPath,
    region: Sequence[float] | None,
    z: float | Sections | None,
    *,
    overwrite: bool,
    progress: Progress,
    thickness_nm: float | None = None,
) -> list[str]:
    """Do what `render` does, with progress."""
    drawn = draw(
        project, path, region, z, overwrite=overwrite, progress=progress, thickness_nm=thickness_nm
    )
    return drawn.lines(doubts_of(project))


def draw(
    project: Project,
    path: StrPath,
    region: Sequence[float] | None,
    z: float | Sections | None,
    *,
    overwrite: bool,
    progress: Progress,
    thickness_nm: float | None = None,
) -> Drawn:
    """Write the mosaic, and account for what it lacks."""
    from .planning import chosen_tiles, plan_of  # These load OpenCV.
    from .stacking import write_plan

    target = check_target(project, path, MOSAIC_SUFFIXES, overwrite=overwrite)
    chosen = chosen_tiles(project, z, several=target.suffix.lower() == ".zarr")
    plan = plan_of(project, chosen, region, thickness_nm, progress)
    drawn = write_plan(target, plan, progress)
    rows = np.flatnonzero(chosen)
    if not plan.axes.sections:
        rows = plan.sections[0].scene().visible(plan.window)
    drawn.omissions += _unused_contents(project, rows)
    return drawn


def _unused_contents(project: Project, rows: Indices) -> list[Omission]:
    """Look into every file that was drawn. Loading looks into a sample only."""
    images, known = project.tiles.images, {each.kind for each in project.provenance.omissions}
    if "section" in known or project.provenance.in_volume:
        known.add("plane")  # The other planes of a file may belong to the other sections.
    paths = {images[row].path for row in rows}
    found = unused_contents([image for image in images if image.path in paths])
    return [omission for omission in found if omission.kind not in known]
