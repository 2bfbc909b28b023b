"""What the search for folds leaves in the manifest."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(kw_only=True)
class Folds:
    """The folds and tears of one section."""
