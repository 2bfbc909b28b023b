"""The folds of a volume, as its report lists them."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_montage.core.arrays import as_complex, as_points
from napari_montage.core.errors import count
from napari_montage.core.geometry.polylines import evenly, length_of
from napari_montage.core.layout.sections import listed, name_of
from napari_montage.core.records.ledger import some_names
from napari_montage.volume.runner.manifest import Volume

_MOST_TOLD = 10
"""The text names so many; the report has all."""
_PIECES = 8
"""The report gives a line as about so many straight pieces."""
_NOUNS = {"fold": "a dark fold", "tear": "a bright tear", "drawn": "a fold drawn by hand"}


def fold_entries(volume: Volume) -> list[dict[str, Any]]:
    """List every fold and tear by section, with its place in the volume."""
    entries = []
    for section in volume.sections:
        if (folds := section.folds) is None:
            continue
        states = [(fold, "cut" if folds.sides else "listed") for fold in folds.lines]
        for fold, state in (*states, *((fold, "overruled") for fold in folds.overruled)):
            line = as_complex(fold.placed)
            entries.append(
                {
                    "z": section.z,
                    "kind": fold.kind,
                    "state": state,
                    "line": np.round(
                        as_points(evenly(line, length_of(line) / _PIECES)), 1
                    ).tolist(),
                    "length_px": round(length_of(line), 1),
                    "width_px": fold.width_px,
                    "crosses": fold.crosses,
                    "tiles": list(fold.tiles),
                }
            )
    return entries


def fold_lines(entries: list[dict[str, Any]]) -> list[str]:
    """Tell the user of the entries, and of what was done about them."""
    kept = [entry for entry in entries if entry["state"] != "overruled"]
    lines = []
    if kept:
        sections = count(len({entry["z"] for entry in kept}), "section")
        is_cut = any(entry["state"] == "cut" for entry in kept)
        done = "masked, and the tiles are cut there" if is_cut else "which --dense masks and cuts"
        lines += [f"Folds or tears in {sections}, {done}:", *map(_told, kept[:_MOST_TOLD])]
        if is_cut and (frozen := sorted({e["z"] for e in kept if e["state"] == "listed"})):
            lines.append(f"  Left as it is: section {listed(frozen)}.")
    if len(kept) > _MOST_TOLD:
        lines.append(f"  The report lists {len(kept) - _MOST_TOLD} more.")
    if overruled := len(entries) - len(kept):
        lines.append(f"Your marks overrule {count(overruled, 'found fold')}.")
    return lines


def _told(entry: dict[str, Any]) -> str:
    start, end = (f"({x:.0f}, {y:.0f})" for x, y in (entry["line"][0], entry["line"][-1]))
    return (
        f"  Section {name_of(entry['z'])}: {_NOUNS[entry['kind']]} from {start} to "
        f"{end}, {entry['width_px']:.0f} px wide, in {some_names(entry['tiles'])}."
    )
