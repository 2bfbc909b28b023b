"""The ledger: what came in and is not in the result.

Every step that leaves out a part of the input enters an `Omission`. The report and the summary
name them all, and one that the user did not ask for makes the result untrusted.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

Kind = Literal["file", "section", "tile", "plane", "channel", "mask", "transform", "match"]
_NAMED = 3
"""A sentence names so many things, and counts the rest."""


@dataclass(frozen=True, kw_only=True)
class Omission:
    """Some parts of the input, of one kind, that are left out for one cause.

    Attributes
    ----------
    kind
        What they are.
    number
        How many there are.
    text
        Whole sentences for the user: what is left out, why, and the remedy if there is one.
    names
        Their file names or ids, where they have any.
    asked
        Whether the user asked for it, as by choosing sections or excluding a tile.
    """

    kind: Kind
    number: int
    text: str
    names: tuple[str, ...] = ()
    asked: bool = False


def some_names(names: Sequence[str]) -> str:
    """Spell the first few of some names: ``a, b, c and 4 more``."""
    rest = len(names) - _NAMED
    return ", ".join(names[:_NAMED]) + (f" and {rest:,} more" if rest > 0 else "")


def entered(ledger: Iterable[Omission], *more: Omission) -> tuple[Omission, ...]:
    """Add omissions to a ledger, each once."""
    return tuple(dict.fromkeys((*ledger, *more)))


def unasked(ledger: Iterable[Omission]) -> list[str]:
    """Give the texts of the omissions that speak against a result."""
    return [omission.text for omission in ledger if not omission.asked]
