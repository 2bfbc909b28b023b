"""The entry points that ``napari.yaml`` names."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import napari
import numpy as np

from napari_montage.core.errors import MontageError
from napari_montage.formats.base.registry import Holds
from napari_montage.formats.known import FOLDER, MRC_MONTAGE
from napari_montage.formats.mosaics.reading import place_of
from napari_montage.formats.recognise import aligned_folder, recognise
from napari_montage.workflow.inputs.inside.looking import may_hold_tiles
from napari_montage.workflow.inputs.samples import sample_files

if TYPE_CHECKING:
    from .dock import MontageDock


def dock_of(viewer: Any) -> MontageDock:
    """Show the viewer's dock, making it if need be."""
    holder, dock = viewer.window.add_plugin_dock_widget("napari-montage", "Montage")
    holder.show()
    return dock


def _paths(path: str | list[str]) -> list[Path]:
    return [Path(each) for each in ([path] if isinstance(path, str) else path)]


def is_for_the_dock(path: Path) -> bool:
    """Leave alone what other readers are for: single images, and folders without tiles."""
    try:
        return aligned_folder(path) is not None or _holds_a_montage(path)
    except MontageError:
        return False


def _holds_a_montage(path: Path) -> bool:
    found = recognise(path)
    if found is FOLDER:
        return may_hold_tiles(path)
    if found is None or found.holds is Holds.UNKNOWN:
        return False
    return found.handlers.is_montage is None or found.handlers.is_montage(path)


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[Any]] | None:
    """Claim the files whose content is tiles, matches, a project or an exported mosaic.

    An MRC file is claimed whatever it holds, so that the dock can say what it lacks.
    """
    ours = all(
        each.suffix.lower() in MRC_MONTAGE.suffixes
        or place_of(each) is not None
        or is_for_the_dock(each)
        for each in _paths(path)
    )
    return _read if ours and napari.current_viewer() is not None else None


def _read(path: str | list[str]) -> list[Any]:
    dock_of(napari.current_viewer()).documents.drop(_paths(path))
    return [(None,)]  # The dock adds its own layers.


def open_tiles() -> None:
    """Ask for files or a folder, and open them in the dock."""
    dock_of(napari.current_viewer()).load.open.click()


def section_sample() -> list[Any]:
    """Open the sound sample."""
    return _sample("section")


def problems_sample() -> list[Any]:
    """Open the sample that needs repair."""
    return _sample("problems")


def raw_sample() -> list[Any]:
    """Open the sample whose tiles are bent."""
    return _sample("raw")


def _sample(name: str) -> list[Any]:
    """Napari insists on a layer from a sample. It gets the first, which the dock takes over."""
    from napari_montage.ui.canvas.roles import role_of
    from napari_montage.ui.canvas.stack import options_of
    from napari_montage.ui.canvas.updating import LINE_STYLE

    if (viewer := napari.current_viewer()) is None:
        raise MontageError("The montage samples need a napari window.")
    dock_of(viewer).documents.open(*sample_files(name))
    for layer in [layer for layer in viewer.layers if role_of(layer) == "Marks"]:
        viewer.layers.remove(layer)
    return [(np.zeros((0, 2, 2)), options_of("Marks") | LINE_STYLE, "vectors")]
