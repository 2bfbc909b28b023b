"""Stitch electron-microscopy tiles into seamless, undistorted sections.

The names in ``__all__`` are the public API, and ``docs/reference.md`` lists the attributes of
theirs that are public. Importing the package loads neither Qt nor napari.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._version import __version__

if TYPE_CHECKING:
    from .core.errors import MontageError
    from .core.project import Project
    from .core.settings import Settings
    from .volume.pipeline import align
    from .workflow.edits import freeze, stiffen
    from .workflow.exporting import render
    from .workflow.loading import load
    from .workflow.matching import find_matches
    from .workflow.reporting import report
    from .workflow.saving import save, save_matches
    from .workflow.solving import solve, sweep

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
    "Project": ".core.project",
    "Settings": ".core.settings",
    "align": ".volume.pipeline",
    "freeze": ".workflow.edits",
    "stiffen": ".workflow.edits",
    "render": ".workflow.exporting",
    "load": ".workflow.loading",
    "find_matches": ".workflow.matching",
    "report": ".workflow.reporting",
    "save": ".workflow.saving",
    "save_matches": ".workflow.saving",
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
