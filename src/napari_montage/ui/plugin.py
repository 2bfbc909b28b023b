"""The entry points that ``napari.yaml`` names."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import napari
import numpy as np

from ..core.errors import MontageError
from ..formats.folder import image_names
from ..formats.ome import has_positions
from ..formats.recognise import aligned_folder, recognise
from ..workflow.samples import sample_files

if TYPE_CHECKING:
    from .dock import MontageDock


def dock_of(viewer: Any) -> MontageDock:
    """Show the viewer's dock, making it if need be."""
    holder, dock = viewer.window.add_plugin_dock_widget("napari-montage", "Montage")
    holder.show()
    return dock


def _paths(path: str | list[str]) -> list[Path]:
    return [Path(each) for each in ([path] if isinstance(path, str) else path)]


def _is_ours(path: Path) -> bool:
    """Leave alone what other readers are for: single images, and folders without tiles."""
    if aligned_folder(path) is not None:
        return True
    kind = recognise(path)
    if kind == "folder":
        return len(image_names(path)[0]) > 1
    return (
        has_positions(path) or path.suffix == ".ome"
        if kind == "ome"
        else kind not in (None, "json")
    )


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[Any]] | None:
    """Claim the files whose content is tiles, matches or a project."""
    try:
        ours = all(_is_ours(each) for each in _paths(path))
    except MontageError:
        return None
    return _read if ours and napari.current_viewer() is not None else None


def _read(path: str | list[str]) -> list[Any]:
    dock_of(napari.current_viewer()).documents.drop(_paths(path))
    return [(None,)]  # The dock adds its own layers.


def section_sample() -> list[Any]:
    """Open the sound sample."""
    return _sample("section")


def problems_sample() -> list[Any]:
    """Open the sample that needs repair."""
    return _sample("problems")


def _sample(name: str) -> list[Any]:
    """Napari insists on a layer from a sample. It gets the topmost, which the dock takes over."""
    from .layers import LINE_STYLE, ROLE

    if (viewer := napari.current_viewer()) is None:
        raise MontageError("The montage samples need a napari window.")
    dock_of(viewer).documents.open(*sample_files(name))
    for layer in [layer for layer in viewer.layers if layer.metadata.get(ROLE) == "Marks"]:
        viewer.layers.remove(layer)
    options = {"name": "Marks", "metadata": {ROLE: "Marks"}, **LINE_STYLE}
    return [(np.zeros((0, 2, 2)), options, "vectors")]
