from ._version import __version__
from .core.errors import MontageError
from .core.records.project import Project
from .core.records.settings import Settings
from .volume.pipeline import align
from .workflow.checking import check
from .workflow.inputs.loading import load
from .workflow.matching import find_matches
from .workflow.outputs.exporting import render
from .workflow.outputs.saving import save, save_lens, save_matches
from .workflow.reporting import report
from .workflow.session.cutting import cut
from .workflow.session.edits import freeze, stiffen
from .workflow.session.painting import mask
from .workflow.solving import solve, sweep

__all__ = [
    "MontageError",
    "Project",
    "Settings",
    "__version__",
    "align",
    "check",
    "cut",
    "find_matches",
    "freeze",
    "load",
    "mask",
    "render",
    "report",
    "save",
    "save_lens",
    "save_matches",
    "solve",
    "stiffen",
    "sweep",
]
