"""The maps of the fit between two sections, for a viewer or a script."""

from __future__ import annotations

from napari_montage.volume.runner.manifest import Volume
from napari_montage.volume.runner.store import Store

from .measuring import FitMaps


def fit_maps(store: Store, volume: Volume, k: int) -> FitMaps | None:
    """Give the maps of the section in place k against the next. None means that it is unchecked."""
    fit = volume.sections[k].fit
    return FitMaps.read(store, fit.maps) if fit and fit.maps else None
