"""Put into words how the likely order differs from the given one."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from napari_montage.core.layout.sections import listed, name_of
from napari_montage.core.records.ledger import some_names
from napari_montage.volume.runner.manifest import Volume

from .records import Finding

_SHOWN = 5
"""The verdict names so many findings; the report has all."""


def findings(
    given: list[float],
    likely: list[float],
    twins: dict[float, float],
    jumps: list[tuple[float, float, float]],
) -> list[Finding]:
    """Name each fault.

    Parameters
    ----------
    given, likely
        The same sections, in the two orders.
    twins
        For each duplicate, the section that it repeats.
    jumps
        Two neighbours of the likely order, and their share of the usual kinship.
    """
    reached = np.maximum.accumulate(likely) == given  # Up to here both hold the same sections.
    ends = (np.flatnonzero(reached) + 1).tolist()
    stretches = (likely[start:end] for start, end in zip([0, *ends], ends, strict=False))
    found = [_disorder(stretch) for stretch in stretches if len(stretch) > 1]
    for twin, first in twins.items():
        text = f"Section {name_of(twin)} is a duplicate of section {name_of(first)}."
        found.append(Finding(kind="duplicate", z=[first, twin], text=text))
    for a, b, share in jumps:
        text = (
            f"One section or more seems lost between {name_of(a)} and {name_of(b)}, which have "
            f"only {share:.0%} of the usual likeness."
        )
        found.append(Finding(kind="lost", z=[a, b], text=text))
    return sorted(found, key=lambda finding: finding.z)


def _disorder(likely: list[float]) -> Finding:
    """Name what is wrong with a stretch of sections, of which no part is in order by itself."""
    z = sorted(likely)
    first, last = name_of(z[0]), name_of(z[-1])
    if likely == [z[-1], *z[1:-1], z[0]] and len(z) != 3:
        text = f"Sections {first} and {last} seem swapped."
        return Finding(kind="swapped", z=[z[0], z[-1]], text=text)
    if likely == z[::-1]:
        return Finding(kind="reversed", z=z, text=f"Sections {first} to {last} seem reversed.")
    if likely == [*z[1:], z[0]]:
        return Finding(kind="misplaced", z=z[:1], text=f"Section {first} belongs after {last}.")
    if likely == [z[-1], *z[:-1]]:
        return Finding(kind="misplaced", z=z[-1:], text=f"Section {last} belongs before {first}.")
    text = f"Sections {first} to {last} seem to belong in the order {listed(likely)}."
    return Finding(kind="misplaced", z=z, text=text)


def order_entry(volume: Volume) -> dict[str, Any]:
    """Give what a report says of the order."""
    sections, check = volume.sections, volume.order
    return {
        "checked": check is not None,
        "findings": [asdict(finding) for finding in check.findings] if check else [],
        "likely": check.likely or None if check else None,
        "renumbered": [[s.input_z, s.z] for s in sections if s.renumbered_from is not None],
        "mirrored": [section.z for section in sections if section.mirrored],
    }


def order_remarks(volume: Volume) -> tuple[list[str], list[str]]:
    """Give the warnings and the notes on the order.

    A section can be thick without one being lost, so a jump is only noted if the order was given.
    """
    entry, notes = order_entry(volume), []
    warnings: list[str] = []
    if entry["mirrored"]:
        notes.append(f"Turned over, as a mirror image: section {listed(entry['mirrored'])}.")
    if entry["renumbered"]:
        moves = some_names([f"{name_of(was)} → {name_of(z)}" for was, z in entry["renumbered"]])
        notes.append(f"Renumbered by the order that you gave: {moves}.")
    if volume.order is None or not (found := volume.order.findings):
        return warnings, notes
    texts = [finding.text for finding in found[:_SHOWN]]
    texts += [f"The report lists {len(found) - _SHOWN:,} more."] * (len(found) > _SHOWN)
    likely = volume.order.likely
    flag = f"--section-order{'=' if likely.startswith('-') else ' '}{likely}"
    is_vouched_for = volume.aligning.section_order and all(
        finding.kind == "lost" for finding in found
    )
    said = notes if is_vouched_for else warnings
    said.append(f"{' '.join(texts)} To apply the likely order, align again with `{flag}`.")
    return warnings, notes
