"""From dense matches to corrected tiles: the lenses first, then the model, then the fields."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Indices, Mask
from napari_montage.core.errors import Progress, count, silent
from napari_montage.core.linalg.backends import Backend
from napari_montage.core.models import MODEL_BY_NAME
from napari_montage.core.records.cameras import Correction, cameras_of
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Project
from napari_montage.core.records.solution import Solution
from napari_montage.core.records.tiles import Tiles

from . import choosing
from .lens_fit import fit_lenses
from .rewarping import gaps_under, uncorrected, with_corrections, with_fields, with_lenses
from .sample import blocks, boxes_of, poses, sample_of, some_matches
from .tile_fit import POLYNOMIALS, Freedom, Posed, fit_fields

_LEAST_JUDGES = 6
"""With fewer matches to hold out, no model can be judged, and so nothing is corrected."""
_ALIKE_BOXES = 0.05
"""The tiles of a camera share a lens if their frames agree to this share of a side."""
_FEW_SEAMS = 12
"""With fewer side-by-side seams than this, or all one way, the user is told."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """Corrected tiles, what was done, and the ``(M,)`` gaps that the dense matches had before."""

    tiles: Tiles
    correction: Correction
    gaps_before: Complexes


def estimate(
    project: Project,
    solution: Solution,
    dense: Matches,
    backend: Backend,
    progress: Progress = silent,
    *,
    keep_lens: bool = False,
) -> Estimate:
    """Correct the tiles of a project as its settings ask.

    A lens that was given stays. So does one that held tiles already have, as do their fields.

    Parameters
    ----------
    solution
        Of the project as it stands; it says which matches are wild.
    dense
        In the frames of the uncorrected tiles, each weighted by one over its variance in px⁻².
    keep_lens
        Whether the lenses stay in any case.
    """
    settings, old = project.settings, project.provenance.correction
    gaps = gaps_under(project.tiles, solution.transforms, dense)
    if not is_enough(dense):
        note = "Too little could be measured in the overlaps, so no distortion is corrected."
        return Estimate(
            tiles=project.tiles, correction=replace(old, notes=(note,)), gaps_before=gaps
        )
    section = Section(
        project, solution, dense, gaps, backend=backend, progress=progress, keep_lens=keep_lens
    )
    trials = section.trials(Freedom(stiffness=settings.elastic_stiffness or old.stiffness or 1.0))
    name = {"lens": "lens", "elastic": "elastic"}.get(settings.correct)
    name = name or list(trials)[choosing.simplest(list(trials.values()))]
    supple = trials["elastic"].freedom
    if name == "none":
        lensed = section.plain
    else:
        lensed, supple = section.lensed(supple, np.zeros(len(section.sample), bool))
    freedom = replace(trials[name].freedom, strain=supple.strain)
    tiles = section.with_fields(lensed, freedom)
    has_lens = any(lens.correction is not None for lens in tiles.lenses)
    correction = Correction(
        lens=old.lens if section.keeps_lens else "estimated" if has_lens else "none",
        field=freedom.field,
        stiffness=supple.stiffness,
        held_out_px=tuple((each, trial.median_px) for each, trial in trials.items()),
        notes=tuple(section.notes(has_lens=has_lens)),
    )
    return Estimate(tiles=tiles, correction=correction, gaps_before=gaps)


def outlook(
    project: Project, solution: Solution, dense: Matches, backend: Backend
) -> dict[str, float]:
    """Give `SeamSites.outlook`. The arguments are those of `estimate`."""
    if not is_enough(dense):
        return {}
    wish = replace(project.settings, correct="elastic")
    gaps = gaps_under(project.tiles, solution.transforms, dense)
    section = Section(replace(project, settings=wish), solution, dense, gaps, backend=backend)
    trials = section.trials(Freedom())
    return {name: trial.median_px for name, trial in trials.items()}


def is_enough(dense: Matches) -> bool:
    """Say whether some dense matches can judge a model."""
    return bool(choosing.held_out(dense).sum() >= _LEAST_JUDGES)


class Section:
    """A project's tiles and dense matches, ready for the fits.

    The arguments are those of `estimate`, with the ``(M,)`` gaps that the solution leaves.

    Attributes
    ----------
    keeps_lens
        Whether the lenses are to stay as they are.
    plain
        The tiles without fields, and without the lenses that are to be estimated.
    sample
        The matches that decide the lenses and the model.
    """

    def __init__(
        self,
        project: Project,
        solution: Solution,
        dense: Matches,
        gaps: Complexes,
        *,
        backend: Backend,
        progress: Progress = silent,
        keep_lens: bool = False,
    ) -> None:
        self._progress = progress
        self._project, self._dense, self._backend = project, dense, backend
        tiles, controls, old = project.tiles, project.controls, project.provenance.correction
        self.keeps_lens = bool(
            keep_lens
            or old.lens == "given"
            or controls.outside.any()
            or (controls.frozen.any() and old.lens == "estimated" and old.asked != "none")
        )
        self.plain = with_fields(tiles, {}) if self.keeps_lens else uncorrected(tiles)
        self._pose = poses(tiles, solution.prior, project.stage, solution.group)
        self._camera, self._boxes = _cameras_with_one_box(self.plain)
        self._gaps = gaps.copy()  # Each fit of the lenses brings those of the sample up to date.
        mirrored = solution.nominal_area < 0
        usual = mirrored == (mirrored.mean() > 0.5)
        self._in_sample = sample_of(dense, self._camera)
        if (alike := self._in_sample & usual[dense.p_tile] & usual[dense.q_tile]).any():
            self._in_sample = alike
        self.sample = some_matches(dense, self._in_sample)

    def _posed(self, boxes: Floats, held: Mask | None = None) -> Posed:
        controls, model = self._project.controls, MODEL_BY_NAME[self._project.settings.model]
        held = np.zeros(len(boxes), bool) if held is None else held
        return Posed(
            pose=self._pose.where(held, controls.anchor),
            boxes=boxes,
            held=held,
            settled=held,
            stiffness=controls.stiffness,
            terms=max(len(model.powers), 3),
            backend=self._backend,
        )

    def lensed(self, freedom: Freedom, unseen: Mask) -> tuple[Tiles, Freedom]:
        """Estimate the lenses without some of the sample's matches. Also learn the strain."""
        self._progress("Estimating the lens", 0.0)
        if self.keeps_lens or (self._camera[self.sample.pairs] < 0).all():
            return self.plain, freedom
        matches = replace(self.sample, weight=self.sample.weight * ~unseen)
        gaps = self._gaps[self._in_sample]
        found = fit_lenses(self._posed(self._boxes), matches, self._camera, gaps, freedom)
        self._gaps[self._in_sample] = found.gaps
        tiles = with_lenses(self.plain, self._camera, found.warps)
        return tiles, replace(freedom, strain=found.strain)

    def carried(self, tiles: Tiles) -> tuple[Posed, Matches]:
        """Carry the sample into the frames of tiles with or without their lenses."""
        return self._posed(boxes_of(tiles)), with_corrections(tiles, self.sample)

    def trial(self, carried: tuple[Posed, Matches], freedom: Freedom) -> choosing.Trial:
        """Try a kind of field on the sample, as `carried` gives it, at its best stiffness."""
        self._progress("Choosing a model", 0.0)
        is_given = freedom.field == "elastic" and self._project.settings.elastic_stiffness > 0
        seek = freedom.field != "none" and not is_given
        gaps = self._gaps[self._in_sample]
        return choosing.tried(*carried, gaps, freedom, seek_stiffness=seek)

    def trials(self, start: Freedom) -> dict[str, choosing.Trial]:
        """Try the models, from the simplest. All but ``"none"`` have the lenses."""
        settings, unseen = self._project.settings, choosing.held_out(self.sample)
        lensed, freedom = self.lensed(start, unseen)
        carried = self.carried(lensed)
        elastic = self.trial(carried, freedom)
        if elastic.freedom.stiffness != freedom.stiffness:  # The stiffer, the surer the lens.
            lensed, freedom = self.lensed(elastic.freedom, unseen)
            carried = self.carried(lensed)
            elastic = self.trial(carried, freedom)
        affine = Freedom(field="none", strain=max(freedom.strain, Freedom.strain))
        unlensed = carried if lensed is self.plain else self.carried(self.plain)
        trials = {"none": self.trial(unlensed, affine), "lens": self.trial(carried, affine)}
        if settings.correct == "auto" and settings.polynomials and settings.model == "affine":
            trials |= {f: self.trial(carried, replace(freedom, field=f)) for f in POLYNOMIALS}
        return trials | {"elastic": elastic}

    def with_fields(self, lensed: Tiles, freedom: Freedom) -> Tiles:
        """Fit the fields of all free tiles. Held tiles keep theirs."""
        held, old = self._project.controls.held, self._project.tiles.elastic
        kept = {row: old[row] for row in np.flatnonzero(held).tolist()} if old else {}
        if freedom.field == "none":
            return with_fields(lensed, kept)
        posed = self._posed(boxes_of(lensed), held)
        for own, around in blocks(lensed, posed.pose, self._dense):
            self._progress("Fitting the fields", float(posed.settled.mean()))
            # A block meets the fields of those before it, so that no seam between them opens.
            matches = with_corrections(with_fields(lensed, kept), some_matches(self._dense, around))
            fields = fit_fields(posed, matches, self._gaps[around], freedom)
            kept |= {row: field for row, field in fields.items() if own[row]}
            posed = replace(posed, settled=posed.settled | own)
        return with_fields(lensed, kept)

    def notes(self, *, has_lens: bool) -> list[str]:
        """Say where less is corrected than the user may think."""
        controls, notes = self._project.controls, []
        if controls.outside.any():
            notes.append("Only a selection is being solved, so the lens is left as it is.")
        elif has_lens and controls.frozen.any() and not self.keeps_lens:
            notes.append("Frozen tiles stay where they are, but get the lens of their camera.")
        if self.keeps_lens:
            return notes
        if odd := int((self._camera < 0).sum()):
            notes.append(
                f"No lens is estimated for {count(odd, 'tile')}: the transforms that they came "
                "with leave them in another frame than the rest of their camera."
            )
        return notes + _thin_evidence(self.plain, self.sample)


def _cameras_with_one_box(tiles: Tiles) -> tuple[Indices, Floats]:
    """Give each tile its camera's number and box. Tiles that lie elsewhere get −1."""
    camera, boxes = cameras_of(tiles)[1], boxes_of(tiles)
    for number in range(camera.max() + 1):
        rows = np.flatnonzero(camera == number)
        usual = np.median(boxes[rows], axis=0)
        alike = (abs(boxes[rows] - usual) < _ALIKE_BOXES * (usual[1] - usual[0])).all((1, 2))
        boxes[rows[alike]], camera[rows[~alike]] = usual, -1
    return camera, boxes


def _thin_evidence(tiles: Tiles, matches: Matches) -> list[str]:
    """Say so if the seams are few, or all run one way."""
    first = np.searchsorted(matches.pair, np.arange(len(matches.pairs)))
    apart = abs(matches.p - matches.q)[first] / tiles.size[matches.pairs[:, 0]]
    sides = apart.argmax(1)[apart.min(1) < apart.max(1) / 2]
    if len(sides) >= _FEW_SEAMS and len(set(sides.tolist())) == 2:
        return []
    one_way = ", all running one way" if len(set(sides.tolist())) == 1 and len(sides) > 1 else ""
    return [
        f"Only {count(len(sides), 'seam')}{one_way} could show the lens, so only what is "
        "proven is corrected. A lens saved from a larger section (--lens) is better."
    ]
