"""The entry points that ``napari.yaml`` names."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import napari
import numpy as np

from ..core.errors import MontageError
from ..formats.recognise import recognise
from ..workflow.loading import load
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


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[Any]] | None:
    """Claim the files whose content is tiles, matches or a project."""
    try:
        ours = all(recognise(each) not in (None, "json") for each in _paths(path))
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
    """Napari insists on a layer from a sample. It gets the mosaic, which the dock takes over."""
    from ..images.store import ImageStore
    from ..rendering.preview import whole_picture
    from ..rendering.scene import Scene
    from .layers import MOSAIC_STYLE, ROLE

    project = load(*sample_files(name))
    scene = Scene(project.tiles, project.stage, np.arange(len(project.tiles)))
    picture = whole_picture(scene, ImageStore(project.tiles).get)
    if (viewer := napari.current_viewer()) is not None:
        dock_of(viewer).documents.open(*sample_files(name))
        for layer in [layer for layer in viewer.layers if layer.metadata.get(ROLE) == "Mosaic"]:
            viewer.layers.remove(layer)
    options = {"name": "Mosaic", "metadata": {ROLE: "Mosaic"}, **MOSAIC_STYLE}
    return [([picture, picture[::2, ::2]], options, "image")]
