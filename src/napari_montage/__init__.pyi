from ._version import __version__
from .core.errors import MontageError
from .core.records.project import Project
from .core.records.settings import Settings
from .ui.console import current, show
from .volume.outputs.exporting import render_volume
from .volume.pipeline import align
from .workflow.brightness import level
from .workflow.checking import check
from .workflow.inputs.arrays import from_arrays
from .workflow.inputs.loading import load
from .workflow.matching import find_matches
from .workflow.outputs.exporting import render
from .workflow.outputs.lazy_mosaic import mosaic
from .workflow.outputs.saving import save, save_lens, save_matches
from .workflow.outputs.tables import seams_table, tiles_table
from .workflow.reporting import report
from .workflow.session.cutting import cut
from .workflow.session.edits import freeze, stiffen
from .workflow.session.painting import mask
from .workflow.session.winning import on_top
from .workflow.solving import solve, sweep

__all__ = [
    "MontageError",
    "Project",
    "Settings",
    "__version__",
    "align",
    "check",
    "current",
    "cut",
    "find_matches",
    "freeze",
    "from_arrays",
    "level",
    "load",
    "mask",
    "mosaic",
    "on_top",
    "render",
    "render_volume",
    "report",
    "save",
    "save_lens",
    "save_matches",
    "seams_table",
    "show",
    "solve",
    "stiffen",
    "sweep",
    "tiles_table",
]
