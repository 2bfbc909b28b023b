"""Take image layers of the viewer as tiles, and hand the result back to them."""

from __future__ import annotations

from typing import Any

import numpy as np
from napari.layers import Image

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import MontageError, Progress, count
from napari_montage.core.records.project import Project
from napari_montage.ui.canvas.roles import role_of, unwrapped
from napari_montage.ui.canvas.sources import remember, sizes_nm, source_of
from napari_montage.workflow.inputs.picture import with_settled_picture
from napari_montage.workflow.session.findings import correcting_by_default
from napari_montage.workflow.session.placed_images import (
    PlacedImage,
    project_of_images,
    solved_affines,
)

from .documents import Documents


def use_selected_layers(viewer: Any, documents: Documents) -> None:
    """Open the selected image layers, in the order of the list, and then hide them."""
    listed = unwrapped(viewer).layers
    chosen = [
        layer
        for layer in listed
        if layer in listed.selection and isinstance(layer, Image) and role_of(layer) is None
    ]
    images, made = [_placed(layer) for layer in chosen], []

    def read(_: Progress) -> Project:
        made.append(project_of_images(images))
        return correcting_by_default(with_settled_picture(made[0].project))

    def opened() -> None:
        groups = [[chosen[number] for number in numbers] for numbers in made[0].members]
        remember(made[0].project.tiles, groups, made[0].pitch)
        for layer in chosen:
            layer.visible = False
        documents.slow.stitch_at_once()

    documents.open_with(read, "layers", opened)


def write_back(viewer: Any, project: Project) -> list[str]:
    """Set the ``affine`` of the layers that the tiles were made of, and show them.

    The sentences say what was done, and where the layers fall short of the mosaic.
    """
    affines, losses = solved_affines(project)
    listed, placed, gone = unwrapped(viewer).layers, 0, 0
    for row, affine in affines.items():
        if (source := source_of(project.tiles.images[row])) is None:
            gone += 1
            continue
        for reference, pitch in zip(source.layers, source.pitches, strict=True):
            if (layer := reference()) is None or layer not in listed:
                gone += 1
            else:
                _move(layer, affine * pitch)
                layer.visible, placed = True, placed + 1
    if not placed:
        raise MontageError("None of these tiles has a layer in the viewer.")
    if gone:
        losses.append(f"Not in the viewer any more: {count(gone, 'layer')}.")
    return [f"Set the affine of {count(placed, 'layer')}.", *losses]


def _affine_of(layer: Image) -> Floats:
    """Give the ``(3, 2)`` map from the pixels of a layer's last two axes to napari's world."""
    leading = (0,) * (layer.ndim - 2)
    origin, along_x, along_y = (
        np.array(layer.data_to_world((*leading, *at)), float)[:-3:-1]
        for at in ((0, 0), (0, 1), (1, 0))
    )
    return np.array([origin, along_x - origin, along_y - origin])


def _move(layer: Image, wanted: Floats) -> None:
    """Give a layer such a map by its ``affine`` alone. Its other axes stay as they are."""
    # In napari's matrices y comes before x, and the shift is last.
    new, old = (np.vstack([m[::-1, ::-1].T, (0, 0, 1)]) for m in (wanted, _affine_of(layer)))
    change = np.eye(layer.ndim + 1)
    change[-3:, -3:] = new @ np.linalg.inv(old)
    layer.affine = change @ layer.affine.affine_matrix


def _channel_axis(layer: Image) -> int | None:
    """Find the axis of channels by its label. The colours of an RGB stack are channels too."""
    if layer.rgb:
        return -1 if layer.ndim > 2 else None
    labels = [label.lower() for label in layer.axis_labels[:-2]]
    return next((axis for axis, label in enumerate(labels) if label in ("c", "channel")), None)


def _placed(layer: Image) -> PlacedImage:
    """Describe a layer by its last two axes, at its finest level."""
    affine, sizes = _affine_of(layer), sizes_nm(layer)
    red, green, blue, _ = np.round(255 * layer.colormap.colors[-1]).astype(int).tolist()
    return PlacedImage(
        name=layer.name,
        values=layer.data[0] if layer.multiscale else layer.data,
        affine=affine if sizes is None else affine * sizes,
        is_rgb=layer.rgb,
        channel_axis=_channel_axis(layer),
        is_in_nm=sizes is not None,
        colour=(red, green, blue),
    )
