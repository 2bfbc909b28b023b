"""Make messages fit for the dock, which has controls for their flags, and for napari."""

from __future__ import annotations

import re
from dataclasses import fields

from napari_montage.core.records.settings import Recipe

_LABELS = {"lens": "Load lens", "images": "Image folder"} | {
    option.name.replace("_", "-"): option.metadata["label"].partition(" (")[0]
    for part in fields(Recipe)
    for option in fields(getattr(Recipe(), part.name))
}
_FLAG = re.compile(r"(?<=[ (])--([a-z]+(?:-[a-z]+)*)")


def with_labels(text: str) -> str:
    """Name controls in place of flags.

    Examples
    --------
    >>> with_labels("Give the number of columns (--columns), or use render --no-stitch.")
    'Give the number of columns (“Columns”), or use render --no-stitch.'
    """
    return _FLAG.sub(lambda flag: f"“{_LABELS[flag[1]]}”" if flag[1] in _LABELS else flag[0], text)


def as_notification(text: str) -> str:
    """Defuse markup in a file name or an id, which napari's notification would render."""
    return text.replace("<", "<\u200b").replace("&", "&\u200b")
