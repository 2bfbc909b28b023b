"""Take image layers of the viewer as tiles."""

from __future__ import annotations

from typing import Any

import numpy as np
from napari.layers import Image

from napari_montage.core.errors import Progress
from napari_montage.core.records.project import Project
from napari_montage.ui.canvas.roles import role_of, unwrapped
from napari_montage.workflow.inputs.picture import with_settled_picture
from napari_montage.workflow.session.findings import correcting_by_default
from napari_montage.workflow.session.placed_images import PlacedImage, project_of_images

from .documents import Documents


def use_selected_layers(viewer: Any, documents: Documents) -> None:
    """Open the selected image layers, in the order of the list, and then hide them."""
    listed = unwrapped(viewer).layers
    chosen = [
        layer
        for layer in listed
        if layer in listed.selection and isinstance(layer, Image) and role_of(layer) is None
    ]
    images = [_placed(layer) for layer in chosen]

    def hide() -> None:
        for layer in chosen:
            layer.visible = False

    def read(_: Progress) -> Project:
        return correcting_by_default(with_settled_picture(project_of_images(images)))

    documents.open_with(read, "layers", hide)


def _channel_axis(layer: Image) -> int | None:
    """Find the axis of channels by its label. The colours of an RGB stack are channels too."""
    if layer.rgb:
        return -1 if layer.ndim > 2 else None
    labels = [label.lower() for label in layer.axis_labels[:-2]]
    return next((axis for axis, label in enumerate(labels) if label in ("c", "channel")), None)


def _placed(layer: Image) -> PlacedImage:
    """Describe a layer by its last two axes, at its finest level."""
    leading = (0,) * (layer.ndim - 2)
    origin, along_x, along_y = (
        np.array(layer.data_to_world((*leading, *at)), float)[:-3:-1]
        for at in ((0, 0), (0, 1), (1, 0))
    )
    sizes_nm = [(1 * u).m_as("nm") for u in layer.units[:-3:-1] if u.is_compatible_with("nm")]
    has_length = len(sizes_nm) == 2
    affine = np.array([origin, along_x - origin, along_y - origin])
    red, green, blue, _ = np.round(255 * layer.colormap.colors[-1]).astype(int).tolist()
    return PlacedImage(
        name=layer.name,
        values=layer.data[0] if layer.multiscale else layer.data,
        affine=affine * sizes_nm if has_length else affine,
        is_rgb=layer.rgb,
        channel_axis=_channel_axis(layer),
        is_in_nm=has_length,
        colour=(red, green, blue),
    )
