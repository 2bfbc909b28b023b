"""One thing that is wrong with a section, and what to try."""

from dataclasses import dataclass
from enum import IntEnum


class Severity(IntEnum):
    """A fault spoils the result; a warning may; a note does not."""

    NOTE = 0
    WARNING = 1
    FAULT = 2


ADVICE = {
    "misread matches": "Find the matches in the images, or mend the file of matches or positions.",
    "displaced tile": "Inspect its seams. If they are right, keep their matches or freeze it.",
    "bowed section": "Raise λ, or try another model.",
    "ambiguous seam": "Inspect the seam. If it is right, keep its matches; if not, add your own.",
    "folded tile": "Raise λ, or look for a wrong pair beside it.",
    "undecided tile": "Inspect its seams. If the wrong pair was kept, reject that one.",
    "high residual": "Inspect the seam. Reject wrong matches, or lower λ if they are right.",
    "unconnected tile": "Match it again, add matches or place it by hand, or exclude it.",
    "loose tile": "Match it again, or add matches far apart along a seam.",
    "island": "Drag it into place and match it again, or add matches across the gap.",
    "unmatched overlap": "Inspect the seam. If it is off, match it again or add matches.",
    "deformed tile": "Look for a wrong pair beside it, stiffen it, or raise λ.",
    "rejected pair": "Inspect the seam. Match it again, or restore it if its matches are right.",
    "held by one pair": "Inspect the seam, or match the tile to a second neighbour.",
    "unchecked pair": "Inspect the seam, or add matches that close a loop.",
    "ignored pair": "Inspect the seam. Restore the pair or raise its weight if it is needed.",
    "missing image": "Choose the image folder, or replace the image.",
}
"""What to try for each kind of problem, in the order in which they are listed."""


@dataclass(frozen=True)
class Problem:
    """One thing to look at.

    Attributes
    ----------
    tiles
        Rows of the tiles concerned; two for a seam.
    size
        How bad it is among its kind, in `unit`.
    """

    kind: str
    severity: Severity
    tiles: tuple[int, ...]
    text: str
    size: float = 0.0
    unit: str = ""
    is_seam: bool = False

    @property
    def advice(self) -> str:
        """What to try."""
        return ADVICE[self.kind]
