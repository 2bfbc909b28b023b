"""Write the list of tiles and holes to image again."""

from __future__ import annotations

from pathlib import Path

from napari_montage.core.quality.acquisition.retake import RETAKE_COLUMNS, retakes
from napari_montage.core.quality.problems import Problem
from napari_montage.core.records.project import Project
from napari_montage.formats.base.table import write_csv
from napari_montage.workflow.solving import solution_of

from .guard import StrPath
from .saving import check_target


def check_retake_target(project: Project, path: StrPath, *, overwrite: bool) -> Path:
    """Pass the list through the guard."""
    return check_target(project, path, (".csv",), overwrite=overwrite)


def save_retakes(
    project: Project, problems: list[Problem], path: StrPath, *, overwrite: bool = False
) -> None:
    """Save a row for each place to image again. If there is none, the table has only its header."""
    target = check_retake_target(project, path, overwrite=overwrite)
    rows = retakes(project, solution_of(project), problems)
    write_csv(target, RETAKE_COLUMNS, ([row[name] for name in RETAKE_COLUMNS] for row in rows))
