"""A row of the table of ratios, and the way in which its two figures are taken."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

Row = tuple[str, float, str, float, str, str, str]
HEADER = ("job", "ours", "beside", "theirs", "ratio", "aim", "holds")
Outcome = TypeVar("Outcome")


def row(job: str, ours: float, beside: str, theirs: float, most: float) -> Row:
    """Set our figure beside another, of which it should be at most `most` times."""
    ratio = ours / theirs
    return job, ours, beside, theirs, _text(ratio), f"≤ {_text(most)}", _holds(ratio, most)


def _text(ratio: float) -> str:
    return f"1/{1 / ratio:.0f}" if ratio < 0.1 else f"{ratio:.2f}"


def _holds(ratio: float, most: float) -> str:
    return "yes" if ratio <= most else "no"


def in_turn(repeats: int, *jobs: Callable[[], Outcome]) -> list[tuple[Outcome, ...]]:
    """Run some jobs in turn, again and again, since a machine's speed drifts."""
    return list(zip(*([job() for job in jobs] for _ in range(repeats)), strict=True))
