"""The client's part of the first stage: have each section matched, corrected and solved."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from napari_montage.core.errors import MontageError, count
from napari_montage.core.layout.sections import Sections, listed
from napari_montage.core.records.ledger import some_names
from napari_montage.core.records.settings import Aligning, Recipe, Settings
from napari_montage.volume.inputs.cutting import Cut
from napari_montage.volume.inputs.intake import Intake
from napari_montage.volume.inputs.options import (
    Changes,
    agreed,
    of_pixels,
    overridden,
    to_correct_by,
)
from napari_montage.volume.inputs.sources import stamp_of
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import LensEstimate, Section, Volume, repair_name
from napari_montage.volume.runner.store import Store

from . import lenses
from .dense.repairs import repairs_path
from .folds.marks import marks_path
from .tasks import correction, montage


@dataclass(kw_only=True)
class _Draft:
    """A section on its way to a montage.

    Attributes
    ----------
    project, pieces, size_is_guessed, lens
        What there is so far, and what has yet to be put into it.
    keeps_input
        Whether it stays as the input has it, and so is neither moved nor corrected.
    """

    cut: Cut
    recipe: Recipe
    project: str
    pieces: list[str]
    size_is_guessed: bool
    lens: montage.LensFile | None
    frozen: bool
    repaired: bool
    keeps_input: bool
    stamp: str = ""
    failure: str = ""

    @property
    def lacks_matches(self) -> bool:
        return self.cut.has_images and not (self.cut.has_matches or self.pieces)

    @property
    def is_corrected(self) -> bool:
        """Whether it is to get a correction, or to lose one."""
        wanted = self.recipe.solver.correct != "none" or self.cut.is_corrected or self.lens
        return bool(wanted) and not self.keeps_input


def make_montages(
    engine: Engine,
    intake: Intake,
    changes: Changes,
    aligning: Aligning,
    *,
    backend: str,
    lens: montage.LensFile | None,
) -> Volume:
    """Solve every section, finding its matches first if none were given."""
    drafts = _drafts(engine.store, intake, changes, aligning, lens)
    stiffness = np.ones(len(drafts))
    for text, factor in aligning.stiffen_sections:
        stiffness[_chosen(text, intake.sections, "Stiffened sections")] *= factor
    # A repaired section still has its say in the lens, or a repair would change all the others.
    needed = [d for d in drafts if not d.repaired or (d.is_corrected and lens is None)]
    is_bent = aligning.runs("fine") or aligning.runs("dense")
    unmatched = [
        d for d in needed if d.lacks_matches and not d.frozen and (is_bent or not d.keeps_input)
    ]
    wanting = {d.cut.z for d in unmatched}
    _stamp(engine, [d for d in needed if d.cut.z in wanting or d.is_corrected or d.cut.has_seams])
    _match(engine, unmatched)
    estimate = _correct(engine, [draft for draft in needed if draft.is_corrected], backend)
    sections = [
        Section(
            z=draft.cut.z,
            tiles=draft.cut.tiles,
            source=draft.cut.project,
            has_images=draft.cut.has_images,
            montage=solved,
            frozen=draft.frozen,
            repaired=draft.repaired,
            stiffness=float(factor),
            stamp="" if draft.repaired else draft.stamp,
            failure="" if draft.repaired else draft.failure,
            frame=draft.cut.recipe.reading.frame,
            renumbered_from=draft.cut.renumbered_from,
        )
        for draft, solved, factor in zip(
            drafts, _solve(engine, drafts, changes, backend), stiffness, strict=True
        )
    ]
    recipe, differing = agreed([draft.recipe for draft in drafts])
    notes = [*intake.notes, *_on_options(intake.sections, differing), *_on_drafts(drafts, lens)]
    return Volume(
        recipe=recipe,
        aligning=aligning,
        backend=backend,
        sections=sections,
        notes=[*notes, *_on_repairs(engine.store, sections, aligning)],
        inputs=list(dict.fromkeys(intake.files)),
        not_chosen=[cut.project for cut in intake.not_chosen],
        omissions=intake.omissions,
        doubts=intake.doubts,
        lenses=estimate,
    )


def _drafts(
    store: Store,
    intake: Intake,
    changes: Changes,
    aligning: Aligning,
    lens: montage.LensFile | None,
) -> list[_Draft]:
    frozen = _chosen(aligning.freeze_sections, intake.sections, "Frozen sections").tolist()
    solving = aligning.runs("montage") or (aligning.runs("seamless") and not aligning.runs("fine"))
    drafts = [
        _Draft(
            cut=cut,
            recipe=overridden(cut.recipe, {**changes, "regularise": True}),
            project=cut.project,
            pieces=intake.pieces.get((k, k), []),
            size_is_guessed=cut.size_is_guessed,
            lens=lens if solving and not frozen[k] else None,
            frozen=frozen[k],
            repaired=(store.folder / repair_name(cut.input_z)).exists() and not frozen[k],
            keeps_input=frozen[k] or not solving,
        )
        for k, cut in enumerate(intake.sections)
    ]
    check_layouts([draft.cut for draft in drafts if draft.keeps_input and not draft.repaired])
    return drafts


def check_layouts(cuts: list[Cut]) -> None:
    """Refuse to rely on the input transforms of sections that came without positions."""
    if z := [cut.z for cut in cuts if not cut.has_layout]:
        raise MontageError(
            f"Nothing says where the tiles of section {listed(z)} lie, so the input cannot stand "
            "in for a stage. Run the montage and rough stages, and freeze no such section."
        )


def _chosen(text: str, cuts: list[Cut], what: str) -> np.ndarray:
    z = [cut.z for cut in cuts]
    return Sections.parse(text).among(z, what) if text else np.zeros(len(z), bool)


def _stamp(engine: Engine, drafts: list[_Draft]) -> None:
    imaged = [draft for draft in drafts if draft.cut.has_images]
    calls = [(draft.project,) for draft in imaged]
    stamps = engine.map("Checking images", montage.stamp_images, calls, keep=False)
    for draft, stamp in zip(imaged, stamps, strict=True):
        draft.stamp = stamp


def _match(engine: Engine, drafts: list[_Draft]) -> None:
    calls = [(d.project, d.stamp, d.recipe.matching, d.lens) for d in drafts]
    found = engine.map("Matching within", montage.match_within, calls)
    for draft, matched in zip(drafts, found, strict=True):
        draft.project, draft.failure, draft.lens = matched.project, matched.failure, None


def _correct(engine: Engine, drafts: list[_Draft], backend: str) -> LensEstimate:
    calls = [
        (d.project, d.pieces, d.size_is_guessed, to_correct_by(d.recipe.solver), d.lens)
        for d in drafts
    ]
    due = []
    for draft, gathered in zip(
        drafts, engine.map("Gathering", correction.gather, calls), strict=True
    ):
        draft.project, draft.pieces, draft.size_is_guessed = gathered.project, [], False
        if gathered.is_due:
            candidate = lenses.Candidate(
                z=draft.cut.z,
                tiles=draft.cut.tiles,
                gathered=gathered,
                stamp=draft.stamp,
                settings=to_correct_by(draft.recipe.solver),
            )
            due.append((draft, candidate))
    estimate = lenses.estimated(engine, [candidate for _, candidate in due], backend)
    due = [(draft, candidate) for draft, candidate in due if not draft.repaired]
    names = lenses.corrected(engine, [candidate for _, candidate in due], estimate, backend)
    for (draft, _), name in zip(due, names, strict=True):
        draft.project = name
    return estimate


def _solve(
    engine: Engine, drafts: list[_Draft], changes: Changes, backend: str
) -> list[montage.Montage]:
    """Solve the sections, but for those that have a repair."""
    solves, repairs = [], []
    for d in drafts:
        if d.repaired:
            name = repair_name(d.cut.input_z)
            stamp = stamp_of([engine.store.folder / name])
            repairs.append((d.cut.project, name, stamp, of_pixels(changes)))
            continue
        correct = (d.cut.recipe if d.keeps_input else d.recipe).solver.correct
        settings = replace(d.recipe.solver, correct=correct, tolerance=Settings.tolerance)
        solves.append(
            (d.project, d.stamp, d.pieces, settings, backend, d.size_is_guessed, d.keeps_input)
        )
    solved = iter(engine.map("Montages", montage.make_montage, solves))
    repaired = iter(engine.map("Repairs", montage.read_repair, repairs))
    return [next(repaired if draft.repaired else solved) for draft in drafts]


def _on_options(cuts: list[Cut], differing: list[str]) -> list[str]:
    """Say where the options that projects bring cannot be followed."""
    notes = []
    if names := [option.name for option in fields(Settings) if option.name in differing]:
        notes.append(f"The sections differ in {', '.join(names)}; the joint solve takes defaults.")
    if not all(cut.recipe.solver.regularise for cut in cuts):
        notes.append("A project was saved without regularisation, but a volume is solved with it.")
    return notes


def _on_drafts(drafts: list[_Draft], lens: montage.LensFile | None) -> list[str]:
    """Say where a layout was found, and where a correction that was asked for is not made."""
    notes = []
    matched = (d for d in drafts if d.project != d.cut.project and not (d.failure or d.repaired))
    if found := sum(not draft.cut.has_layout and not draft.cut.has_matches for draft in matched):
        notes.append(f"The layout of {count(found, 'section')} was found, as no name gave it.")
    kept = (draft for draft in drafts if draft.keeps_input and not draft.repaired)
    if z := [
        d.cut.z
        for d in kept
        if lens or d.recipe.solver.correct not in ("none", d.cut.recipe.solver.correct)
    ]:
        notes.append(f"Not corrected, as no montage is made of it: section {listed(z)}.")
    return notes


def _on_repairs(store: Store, sections: list[Section], aligning: Aligning) -> list[str]:
    """Name the repairs that this run does not use."""
    used = {store.folder / repair_name(section.input_z) for section in sections if section.repaired}
    used |= {marks_path(store, section.input_z) for section in sections if not section.frozen}
    if aligning.runs("fine") or aligning.runs("dense"):
        used |= {repairs_path(store, section.input_z) for section in sections}
    endings = ("montage", "folds.json", "field.json")
    kept = (path for end in endings for path in store.repairs.glob(f"[!.]*.{end}"))
    idle = sorted(path.name for path in kept if path not in used)
    text = f"Kept in repairs, but of no free section of this run: {some_names(idle)}."
    return [text] if idle else []
