"""What the dense stage leaves in the manifest."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(kw_only=True)
class Dense:
    """How the fields were solved."""

    stiffness: float = 0.0
