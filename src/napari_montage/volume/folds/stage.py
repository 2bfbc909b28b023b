"""The client's part of the search for folds, and of cutting the tiles there."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from napari_montage.volume import stages
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import Volume
from napari_montage.volume.tasks import section_pairs

from . import cutting, finding
from .marks import read_marks
from .records import Folds


def find_folds(engine: Engine, volume: Volume, places: Iterable[int] | None = None) -> None:
    """List the folds of some placed and uncut sections, or of all. No tile is changed.

    Without the dense stage, a section whose pixels nothing else has read is not searched.
    """
    sections = volume.sections
    chosen = list(range(len(sections)) if places is None else places)
    pictured = _pictured(engine, volume, chosen)
    calls = [(each,) for each in pictured.values()]
    found = dict(
        zip(pictured, engine.map("Seeking folds", finding.search_section, calls), strict=True)
    )
    found = _without_tissue(engine, volume, {k: some for k, some in found.items() if some})
    due = {}
    for k in chosen:
        section, marks = sections[k], read_marks(engine.store, sections[k].input_z)
        section.folds = Folds() if k in pictured else None
        if found.get(k) or marks:
            files = section.montage.project, section.montage.sheet, section.placement
            due[k] = (*files, found.get(k, []), marks, section.input_z)
    settled = engine.map("Listing folds", finding.settle_folds, list(due.values()))
    for k, folds in zip(due, settled, strict=True):
        sections[k].folds = folds


def _pictured(engine: Engine, volume: Volume, places: Iterable[int]) -> dict[int, finding.Pictured]:
    """Have the overviews of the sections that are to be looked at. Most have been drawn before."""
    is_dense, sections = volume.aligning.runs("dense"), volume.sections
    wanted = [
        (k, k)
        for k in places
        if sections[k].has_images and (is_dense or sections[k].stamp or sections[k].repaired)
    ]
    imaged = stages.imaged_sections(engine, volume, wanted)
    made = engine.map("Overviews", section_pairs.make_overview, list(imaged.values()))
    return {
        k: finding.Pictured(project=project, sheet=sheet, stamp=stamp, overview=sight.overview)
        for (k, (project, sheet, stamp)), sight in zip(imaged.items(), made, strict=True)
    }


def _without_tissue(
    engine: Engine, volume: Volume, found: dict[int, list[finding.Candidate]]
) -> dict[int, list[finding.Candidate]]:
    """Drop what the two nearest sections show too: tissue goes on along z, and a fold does not."""
    sections, last = volume.sections, len(volume.sections) - 1
    starts = {k: max(min(k - 1, last - 2), 0) for k in found}
    pairs = [(k, n) for k, at in starts.items() for n in range(at, min(at + 2, last) + 1) if n != k]
    pictured = _pictured(engine, volume, sorted({n for _, n in pairs}))
    calls = {
        (k, n): (
            found[k],
            (sections[k].montage.sheet, sections[k].placement),
            pictured[n],
            sections[n].placement,
        )
        for k, n in pairs
        if n in pictured
    }
    answers = engine.map("Comparing folds", finding.seek_in_neighbour, list(calls.values()))
    votes: dict[tuple[int, int], set[bool | None]] = {}
    for (k, _), own in zip(calls, answers, strict=True):
        for number, answer in enumerate(own):
            votes.setdefault((k, number), set()).add(answer)
    return {
        k: [each for n, each in enumerate(some) if votes.get((k, n), set()) - {None} != {True}]
        for k, some in found.items()
    }


def cut_at_folds(engine: Engine, volume: Volume, places: Iterable[int] | None = None) -> None:
    """Mask the folds of some sections, or of all, and cut their tiles there. Frozen ones stay.

    The montage, the placement and the ties of such a section then have a row for each part.
    """
    due = {}
    for k in range(len(volume.sections)) if places is None else places:
        section = volume.sections[k]
        folds = section.folds or Folds()
        if (folds.lines or section.montage.has_parts) and not (section.frozen or folds.sides):
            due[k] = folds
    calls = [
        (s.montage, s.stamp, [replace(fold, placed=[]) for fold in folds.lines])
        for s, folds in ((volume.sections[k], folds) for k, folds in due.items())
    ]
    cut = []
    for k, parted in zip(due, engine.map("Cutting folds", cutting.cut_section, calls), strict=True):
        if parted is not None:
            section = volume.sections[k]
            section.folds = replace(due[k], sides=parted.sides, whole=section.montage)
            section.montage = parted.montage
            cut.append(k)
    _mend_rows(engine, volume, cut, back=False)


def uncut(engine: Engine, volume: Volume, places: Iterable[int]) -> None:
    """Undo `cut_at_folds` for some sections. Their folds stay listed."""
    cut = {k: folds for k in places if (folds := volume.sections[k].folds) and folds.whole}
    _mend_rows(engine, volume, list(cut), back=True)
    for k, folds in cut.items():
        section = volume.sections[k]
        section.montage = folds.whole or section.montage
        section.folds = replace(folds, sides="", whole=None)


def redo_folds(engine: Engine, volume: Volume, places: Iterable[int]) -> None:
    """Follow what the user has since drawn or dismissed. The sections are then to be finished."""
    uncut(engine, volume, places := list(places))
    find_folds(engine, volume, places)
    if volume.aligning.runs("dense"):
        cut_at_folds(engine, volume, places)


def _mend_rows(engine: Engine, volume: Volume, places: list[int], *, back: bool) -> None:
    """Bring the placements and the ties of some cut sections onto their parts, or back."""
    sections = {k: volume.sections[k] for k in places}
    cut = {k: (s.montage.project, s.folds.sides) for k, s in sections.items() if s.folds}
    calls = [(s.placement, cut[k][1], back) for k, s in sections.items()]
    names = engine.map("Placing parts", cutting.rows_of_placement, calls)
    for section, name in zip(sections.values(), names, strict=True):
        section.placement = name
    pairs = [pair for pair in volume.pairs if pair.a in cut or pair.b in cut]
    ties = [(pair.link.ties, [cut.get(pair.a), cut.get(pair.b)], back) for pair in pairs]
    for pair, name in zip(
        pairs, engine.map("Placing parts", cutting.rows_of_ties, ties), strict=True
    ):
        pair.link = replace(pair.link, ties=name)
