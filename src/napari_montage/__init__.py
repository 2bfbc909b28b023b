"""Stitch electron-microscopy tiles into seamless, undistorted sections.

The names in ``__all__`` are the public API, and ``docs/reference.md`` lists the attributes of
theirs that are public. Importing the package loads neither Qt nor napari.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._version import __version__

if TYPE_CHECKING:
    from napari_montage.core.errors import MontageError
    from napari_montage.core.records.project import Project
    from napari_montage.core.records.settings import Settings
    from napari_montage.volume.pipeline import align
    from napari_montage.workflow.inputs.loading import load
    from napari_montage.workflow.matching import find_matches
    from napari_montage.workflow.outputs.exporting import render
    from napari_montage.workflow.outputs.saving import save, save_matches
    from napari_montage.workflow.reporting import report
    from napari_montage.workflow.session.edits import freeze, stiffen
    from napari_montage.workflow.solving import solve, sweep

__all__ = [
    "MontageError",
    "Project",
    "Settings",
    "__version__",
    "align",
    "find_matches",
    "freeze",
    "load",
    "render",
    "report",
    "save",
    "save_matches",
    "solve",
    "stiffen",
    "sweep",
]
_HOMES = {
    "MontageError": ".core.errors",
    "Project": ".core.records.project",
    "Settings": ".core.records.settings",
    "align": ".volume.pipeline",
    "freeze": ".workflow.session.edits",
    "stiffen": ".workflow.session.edits",
    "render": ".workflow.outputs.exporting",
    "load": ".workflow.inputs.loading",
    "find_matches": ".workflow.matching",
    "report": ".workflow.reporting",
    "save": ".workflow.outputs.saving",
    "save_matches": ".workflow.outputs.saving",
    "solve": ".workflow.solving",
    "sweep": ".workflow.solving",
}


def __getattr__(name: str) -> object:
    """Load NumPy and SciPy when the API is first used, so that ``--help`` need not wait."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
