"""Gather the ledger of a volume from its reading, its sections and its pairs of sections."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from napari_montage.core.errors import count
from napari_montage.core.layout.sections import name_of
from napari_montage.core.records.ledger import Omission, entered, some_names
from napari_montage.volume.runner.manifest import Pair, Volume


def omissions_in(volume: Volume) -> tuple[Omission, ...]:
    """List all that came in and is not in the result."""
    of_sections = (
        replace(omission, text=f"Section {name_of(section.z)}: {omission.text}")
        for section in volume.sections
        for omission in entered(section.montage.omissions, *section.undrawn)
    )
    return entered(volume.omissions, *unused_pairs(volume), *of_sections, *_filtered(volume))


def false_pairs(volume: Volume) -> list[Pair]:
    """List the pairs of sections that contradict the others, or themselves throughout."""
    return [p for p in volume.pairs if p.rejected or (p.link.rejected and not p.link.matches)]


def pair_names(volume: Volume, pairs: Sequence[Pair]) -> tuple[str, ...]:
    """Name pairs of sections, as in ``3–4``."""
    return tuple("–".join(name_of(volume.sections[k].z) for k in (p.a, p.b)) for p in pairs)


def unused_pairs(volume: Volume) -> Iterator[Omission]:
    """Yield the matches of whole pairs of sections that are not used.

    Like all that the filter does, this counts as asked for. A section that it leaves without a
    hold is reported as unmatched.
    """
    weak = [pair for pair in volume.pairs if pair.link.matches and not pair.link.firm]
    for pairs, cause in (
        (false_pairs(volume), "contradict the rest"),
        (weak, "are too few, or too near one line or spot, to hold a section"),
    ):
        if names := pair_names(volume, pairs):
            number = sum(pair.link.matches or pair.link.rejected for pair in pairs)
            text = f"The matches between sections {some_names(names)} {cause}, and are not used."
            yield Omission(kind="match", number=number, text=text, names=names, asked=True)


def _filtered(volume: Volume) -> Iterator[Omission]:
    if number := sum(pair.link.rejected for pair in volume.pairs if pair.link.matches):
        text = f"The filter rejected {count(number, 'match')} across sections."
        yield Omission(kind="match", number=number, text=text, asked=True)
