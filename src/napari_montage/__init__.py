"""Stitch electron-microscopy tiles into seamless, undistorted sections.

The names in ``__all__`` are the public API, and ``docs/reference.md`` lists the attributes of
theirs that are public. Importing the package loads neither Qt nor napari.
"""

from ._version import __version__
from .core.errors import MontageError
from .core.project import Project
from .core.settings import Settings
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
