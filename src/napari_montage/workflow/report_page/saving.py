"""Write a report, as a page or as JSON."""

from __future__ import annotations

import json
from typing import Any

from napari_montage.core.records.project import Project
from napari_montage.formats.base.safe_writing import write_bytes
from napari_montage.workflow.outputs.guard import StrPath
from napari_montage.workflow.outputs.saving import check_target

PAGE_SUFFIXES = (".html", ".htm")


def save_report(
    project: Project, report: dict[str, Any], path: StrPath, *, overwrite: bool = False
) -> None:
    """Save a report as a page if the name ends in ``.html`` or ``.htm``, and else as JSON."""
    target = check_target(project, path, (), overwrite=overwrite)
    if target.name.lower().endswith(PAGE_SUFFIXES):
        save_html_report(project, report, target, overwrite=overwrite)
    else:
        write_bytes(target, json.dumps(report, indent=1).encode() + b"\n")


def save_html_report(
    project: Project, report: dict[str, Any], path: StrPath, *, overwrite: bool = False
) -> None:
    """Save a page with the verdict, a map of the seams, the worst of them, and the problems.

    Parameters
    ----------
    project
        Its solution is shown or, if it has none, the transforms that it came with. Every image
        of the sections on the page is read once more.
    report
        What `report` says of it. Only ``trusted`` and ``warnings`` must be there.
    overwrite
        Allow the path to be one of the project's input files, or a file of another program.
    """
    from .page import page_of  # It loads OpenCV.

    target = check_target(project, path, PAGE_SUFFIXES, overwrite=overwrite)
    # The name of a file need not be valid Unicode.
    write_bytes(target, page_of(project, report).encode(errors="backslashreplace"))
