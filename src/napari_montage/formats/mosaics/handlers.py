"""Exported mosaics, as the registry of formats knows them."""

from __future__ import annotations

from pathlib import Path

from napari_montage.formats.base.registry import Handlers

from .recognising import has_additions, place_of


def _is_ours(path: Path, head: bytes) -> bool:
    return place_of(path) is not None and not (path.is_dir() and has_additions(path))


MOSAIC = Handlers(is_ours=_is_ours)
