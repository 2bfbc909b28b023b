"""What napari's Save Layer calls, as ``napari.yaml`` names it."""

from __future__ import annotations

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import npe2
import numpy as np
from napari.utils.notifications import show_warning
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QProgressDialog

from napari_montage.core.errors import MontageError, Progress, WouldReplace
from napari_montage.formats.base.table import write_csv
from napari_montage.ui.canvas.copies import subject_of
from napari_montage.ui.model.wording import as_notification
from napari_montage.workflow.outputs.shown import write_shown
from napari_montage.workflow.reporting import doubts_of, verdict

LayerData = tuple[Any, Any, Any]
"""A layer's data, its state and its kind."""
_STEPS = 1000
_PATIENCE_MS = 500
"""A save that is quicker shows no progress."""


def write_mosaic(path: str, layers: list[LayerData]) -> list[str]:
    """Write channels of the dock's mosaic, or of a duplicate, as an export does.

    napari hands over every image for a name that ends as ours do. Others go to their own writer.
    """
    subjects = [subject for data, _, _ in layers if (subject := subject_of(data)) is not None]
    if len(subjects) < len(layers):
        return _by_another_writer(path, layers)
    try:
        with _progress(Path(path).name) as progress:
            drawn = write_shown(Path(path), subjects, progress)
    except WouldReplace:
        raise MontageError(
            f"{path} is an input, or was not written by napari-montage. Choose another name."
        ) from None
    if doubts := [*doubts_of(subjects[0].project), *subjects[0].misfits, *drawn.doubts()]:
        show_warning(as_notification(verdict(doubts)))
    return [path]


def write_vectors(path: str, data: Any, state: dict[str, Any]) -> list[str]:
    """Write a row for each vector: its start and its projection, then its features."""
    vectors, features = np.asarray(data), state["features"]
    axes = range(vectors.shape[2])
    header = [f"{part}-axis-{axis}" for part in ("start", "projection") for axis in axes]
    columns = [*vectors.reshape(-1, len(header)).T, *(features[name] for name in features)]
    write_csv(Path(path), [*header, *features], zip(*(c.tolist() for c in columns), strict=True))
    return [path]


def write_surface(path: str, data: Any, state: dict[str, Any]) -> list[str]:
    """Write a row for each corner of each face of a surface."""
    vertices, faces = np.asarray(data[0]), np.asarray(data[1])
    header = ["face", *(f"axis-{axis}" for axis in range(vertices.shape[1]))]
    corners = vertices[faces].tolist()
    write_csv(Path(path), header, ([k, *at] for k, face in enumerate(corners) for at in face))
    return [path]


def write_folder(path: str, layers: list[LayerData]) -> list[str]:
    """Write each layer to a file of its name. napari's own does not take vectors or surfaces.

    No file is replaced, since nobody has been asked, and a layer may be named as its source is.
    """
    targets: dict[str, Path] = {}  # By lower-case name, as some file systems see it.
    for data, state, kind in layers:
        suffix = ".tif" if kind in ("image", "labels") else ".csv"
        suffix = ".ome.tif" if subject_of(data) else suffix
        name = re.sub(r"[^\w \[\]()-]", "_", state["name"])
        while (name + suffix).lower() in targets:
            name += "_"
        if (target := Path(path, name + suffix)).exists():
            raise MontageError(f"{target} exists, so nothing is saved. Choose another folder.")
        targets[target.name.lower()] = target
    Path(path).mkdir(exist_ok=True)
    return [
        written
        for target, layer in zip(targets.values(), layers, strict=True)
        for written in npe2.write(str(target), [layer])
    ]


def _by_another_writer(path: str, layers: list[LayerData]) -> list[str]:
    manager = npe2.PluginManager.instance()
    for writer in manager.iter_compatible_writers([kind for _, _, kind in layers]):
        fits = path.lower().endswith(tuple(writer.filename_extensions))
        if fits and writer.plugin_name != "napari-montage":
            return npe2.write(path, layers, plugin_name=writer.command)
    raise MontageError(
        f"{path}: napari-montage writes only its own mosaic, and no other plugin writes these "
        "layers under such a name."
    )


@contextmanager
def _progress(name: str) -> Iterator[Progress]:
    """Show progress and a Cancel button, since napari waits for a writer on the GUI thread."""
    dialog = QProgressDialog(QApplication.activeWindow())
    dialog.setWindowTitle(f"Saving {name}")
    dialog.setWindowModality(Qt.WindowModality.ApplicationModal)
    dialog.setMaximum(_STEPS + 1)
    dialog.setMinimumDuration(_PATIENCE_MS)

    def progress(step: str, share: float) -> None:
        if threading.current_thread() is threading.main_thread():
            dialog.setLabelText(step)
            dialog.setValue(round(share * _STEPS))
            if dialog.wasCanceled():
                raise MontageError(f"{name} is not saved: it was cancelled.")

    try:
        yield progress
    finally:
        dialog.reset()
        dialog.deleteLater()
