"""One thing that is wrong with a section, and what to try."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum, StrEnum


class Severity(IntEnum):
    """A fault spoils the result; a warning may; a note does not."""

    NOTE = 0
    WARNING = 1
    FAULT = 2


class ProblemKind(StrEnum):
    """The kinds of problem, in the order in which they are listed. Each equals its name in reports.

    A new kind needs an entry here, and a finder in `finders` that yields it.

    Attributes
    ----------
    advice
        What to try.
    """

    advice: str

    def __new__(cls, name: str, advice: str = "") -> ProblemKind:
        """Make a member from its entry."""
        kind = str.__new__(cls, name)
        kind._value_, kind.advice = name, advice
        return kind

    MISREAD_MATCHES = (
        "misread matches",
        "Find the matches in the images, or mend the file of matches or positions.",
    )
    WAITING_PAIR = "waiting pair", "Solve all tiles, or reject the pair if it is wrong."
    MISPLACED_TILE = (
        "misplaced tile",
        "Drag it into place and match it again. If it is torn or folded, cut it.",
    )
    OPEN_SEAM = (
        "open seam",
        "Inspect the seam. Match it again, cut a folded tile, or correct the distortion.",
    )
    TORN_SEAM = (
        "torn seam",
        "Inspect the seam. Place its tiles and match them again, or mask what does not belong.",
    )
    BLANK_TILE = "blank tile", "Image it again, or exclude it."
    DUPLICATED_TILE = "duplicated tile", "Find the right file, image it again, or exclude it."
    LENS_ERROR = "lens error", "Correct the lens, with --correct lens or auto."
    BENT_TILES = "bent tiles", "Let each tile bend, with --correct elastic or auto."
    DISPLACED_TILE = (
        "displaced tile",
        "Inspect its seams. If they are right, keep their matches or freeze it.",
    )
    BOWED_SECTION = "bowed section", "Raise λ, or try another model."
    AMBIGUOUS_SEAM = (
        "ambiguous seam",
        "Inspect the seam. If it is right, keep its matches; if not, add your own.",
    )
    FOLDED_TILE = "folded tile", "Raise λ, or look for a wrong pair beside it."
    UNDECIDED_TILE = (
        "undecided tile",
        "Inspect its seams. If the wrong pair was kept, reject that one.",
    )
    DEFOCUSED_TILE = "defocused tile", "Look at it, and image it again if its detail is needed."
    SATURATED_TILE = "saturated tile", "Look at it, and image it again with another exposure."
    HOLE = "hole", "Image this place, or add the tile that belongs there."
    FAR_FROM_STAGE = (
        "far from stage",
        "Check the stage. If the tile has missed what it was to show, image it again.",
    )
    HIGH_RESIDUAL = (
        "high residual",
        "Inspect the seam. Reject wrong matches, or lower λ if they are right.",
    )
    UNCONNECTED_TILE = (
        "unconnected tile",
        "Match it again, add matches or place it by hand, or exclude it.",
    )
    LOOSE_TILE = "loose tile", "Match it again, or add matches far apart along a seam."
    ISLAND = "island", "Drag it into place and match it again, or add matches across the gap."
    UNMATCHED_OVERLAP = (
        "unmatched overlap",
        "Inspect the seam. If it is off, match it again or add matches.",
    )
    DEFORMED_TILE = "deformed tile", "Look for a wrong pair beside it, stiffen it, or raise λ."
    REJECTED_PAIR = (
        "rejected pair",
        "Inspect the seam. Match it again, or restore it if its matches are right.",
    )
    HELD_BY_ONE_PAIR = (
        "held by one pair",
        "Inspect the seam, or match the tile to a second neighbour.",
    )
    UNCHECKED_PAIR = "unchecked pair", "Inspect the seam, or add matches that close a loop."
    IGNORED_PAIR = (
        "ignored pair",
        "Inspect the seam. Restore the pair or raise its weight if it is needed.",
    )
    MISSING_IMAGE = "missing image", "Choose the image folder, or replace the image."


@dataclass(frozen=True, kw_only=True)
class Problem:
    """One thing to look at.

    Attributes
    ----------
    kind
        A `ProblemKind`. It is kept as a plain string, which Qt and every file can take.
    tiles
        Rows of the tiles concerned; two for a seam.
    text
        Whole sentences that say what is wrong.
    size
        How bad it is among its kind, in `unit`.
    is_seam
        Whether it is about the seam between its two tiles, and not about the tiles themselves.
    at
        Where to look, as ``(x, y)`` in world pixels, if the tiles alone do not say.
    parts
        If this row stands for several problems of one cause: those, as they were found.
    """

    kind: str
    severity: Severity
    tiles: tuple[int, ...]
    text: str
    size: float = 0.0
    unit: str = ""
    is_seam: bool = False
    at: tuple[float, float] | None = None
    parts: tuple[Problem, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", ProblemKind(self.kind).value)

    @property
    def advice(self) -> str:
        """What to try."""
        return ProblemKind(self.kind).advice
