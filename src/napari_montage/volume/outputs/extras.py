"""The files that a volume gives only on request: its lenses, and the list to image again."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from napari_montage.core.errors import MontageError
from napari_montage.core.quality.acquisition.retake import RETAKE_COLUMNS
from napari_montage.formats.base.table import write_csv
from napari_montage.formats.project.lens_file import read_lenses, write_lenses
from napari_montage.volume.runner.manifest import Volume
from napari_montage.volume.runner.store import Store
from napari_montage.volume.tasks.correction import lenses_in
from napari_montage.volume.tasks.pixels import read_findings
from napari_montage.workflow.outputs.guard import check_output

from .result_files import NAMES


def check_extra(
    store: Store, target: Path, suffix: str, inputs: Iterable[str], *, overwrite: bool
) -> None:
    """Pass a file through the guard. It may lie in the volume's folder, under a name of its own."""
    if os.path.realpath(target) in (os.path.realpath(store.folder / name) for name in NAMES):
        raise MontageError(f"{target}: two outputs have this name.")
    check_output(target, inputs, (suffix,), overwrite=overwrite)


def save_lenses(store: Store, volume: Volume, given: Path | None, target: Path) -> None:
    """Write the lenses that were estimated, or else those of the file that was given."""
    found = {k: warp for k, (warp, _) in lenses_in(store, volume.lenses.projects).items()}
    if not found and given is None:
        raise MontageError(
            f"{target}: there is no lens to save, as none was estimated. The volume is aligned "
            f"all the same; {store.folder / NAMES[1]} has its notes and its verdict."
        )
    write_lenses(target, found if given is None else read_lenses(given))


def retakes_of(store: Store, volume: Volume) -> Iterable[dict[str, Any]]:
    """Yield all places to image again, of which the report may list only the first."""
    for section in volume.sections:
        if section.seen is not None:
            yield from read_findings(store, section.seen.findings).retake


def write_retakes(target: Path, rows: Iterable[dict[str, Any]]) -> None:
    """Write a row for each place to image again."""
    write_csv(target, RETAKE_COLUMNS, ([row[name] for name in RETAKE_COLUMNS] for row in rows))
