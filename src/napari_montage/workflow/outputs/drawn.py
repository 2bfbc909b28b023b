"""What an export has written, and what it has left out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from napari_montage.core.errors import count
from napari_montage.core.records.ledger import Omission, some_names
from napari_montage.workflow.reporting import verdict

if TYPE_CHECKING:
    from napari_montage.core.arrays import Indices
    from napari_montage.images.store import ImageStore


@dataclass(kw_only=True)
class Drawn:
    """The account of an export, which grows as its sections are drawn.

    Attributes
    ----------
    size
        A sentence on the size and the type of the pixels.
    lost
        A line for each tile that could not be drawn.
    omissions
        The sections, masks, planes and channels that were not used.
    padded
        The ids of the tiles of which some pixels were taken for padding.
    advice
        A sentence on options that would improve the picture.
    """

    size: str = ""
    lost: list[str] = field(default_factory=list)
    omissions: list[Omission] = field(default_factory=list)
    padded: list[str] = field(default_factory=list)
    advice: str | None = None
    _entered: set[tuple[float, str, str]] = field(default_factory=set)

    def enter(self, store: ImageStore, rows: Indices) -> None:
        """Account for the tiles that have been drawn from a store. Their layers count once."""
        tiles = store.tiles

        def is_new(row: int, text: str) -> bool:
            key = float(tiles.z[row]), tiles.ids[row], text
            known = key in self._entered
            self._entered.add(key)
            return not known

        for row in rows.tolist():
            if not tiles.images[row].found:
                store.get(row, 0)  # Which enters it, also if nothing has asked for it yet.
        entries = [each for row, each in sorted(store.omissions.items()) if is_new(row, each.text)]
        self.lost += [each.text for each in entries if each.kind == "tile" and not each.asked]
        self.omissions += [each for each in entries if each.kind != "tile" or each.asked]
        self.padded += [tiles.ids[row] for row in sorted(store.padded) if is_new(row, "padded")]

    def facts(self) -> list[str]:
        """Give the size, then all that the user should know."""
        lines = [self.size]
        if self.lost:
            lines += [f"Left out {count(len(self.lost), 'tile')}:", *self.lost]
        lines += dict.fromkeys(omission.text for omission in self.omissions)
        if self.padded:
            lines.append(
                f"Black at the edge of {count(len(self.padded), 'tile')} "
                f"({some_names(self.padded)}) is taken for padding, and is not drawn. "
                "If it is specimen, use --padding none."
            )
        return [*lines, self.advice] if self.advice else lines

    def doubts(self) -> list[str]:
        """Give the reasons not to trust the export, whatever the transforms are worth."""
        reasons = [f"{count(len(self.lost), 'tile')} could not be drawn."] if self.lost else []
        kinds = dict.fromkeys(omission.kind for omission in self.omissions if not omission.asked)
        return reasons + [f"Not every {kind} is drawn as it came." for kind in kinds]

    def lines(self, other_doubts: Sequence[str] = ()) -> list[str]:
        """Give the facts and, if anything speaks against the export, the verdict."""
        reasons = [*other_doubts, *self.doubts()]
        return [*self.facts(), verdict(reasons)] if reasons else self.facts()
