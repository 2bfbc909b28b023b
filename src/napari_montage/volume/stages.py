"""Which tasks follow the montages. This is the client's part, which sees only names of files."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.affines import chained, undone
from napari_montage.core.layout.sections import name_of
from napari_montage.core.layout.slabs import bytes_needed, plan_slabs, shares
from napari_montage.core.models import MODEL_BY_NAME
from napari_montage.core.solver.choose_lambda import rounded
from napari_montage.volume.inputs.options import to_join_by
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import Pair, Section, Volume

from .tasks import final_transforms, joint_solve, montage, pixels, rough_alignment, section_pairs

_LEAST_WEIGHT = 0.01
"""With less the seams close no further, while the sections drift apart."""
_FEW = 1 / 3
"""Of the matches that neighbours usually have."""
_RELATION_DECIMALS = 7
"""An affine is part of a task's key, and noise in its last digits must not make the task new."""
Places = tuple[int, int]
"""Two sections, by their places in the volume's list, the earlier first."""


def judged(engine: Engine, volume: Volume, pieces: dict[Places, list[str]]) -> list[Pair]:
    """Judge the matches between sections. ``pieces`` names the files of each pair's matches."""
    calls, settings = [], to_join_by(volume.recipe.solver)
    for places, names in pieces.items():
        a, b = (volume.sections[k].montage for k in places)
        frames = {volume.sections[k].frame or volume.recipe.reading.frame for k in places}
        is_plain = frames == {"last"} and not (a.correction or b.correction)
        lensed = None if is_plain else (a.project, b.project)
        calls.append(((a.sheet, b.sheet), names, lensed, settings))
    links = engine.map("Judging matches across", section_pairs.make_link, calls)
    return [
        Pair(a=a, b=b, pieces=pieces[a, b], link=link)
        for (a, b), link in zip(pieces, links, strict=True)
    ]


def wanted_pairs(volume: Volume, reach: int) -> list[Places]:
    """List the sections so far apart that have images, but no matches with each other."""
    sections, given = volume.sections, {(pair.a, pair.b) for pair in volume.pairs}
    return [
        (a, a + reach)
        for a, (first, second) in enumerate(zip(sections, sections[reach:], strict=False))
        if first.has_images and second.has_images and not (first.frozen and second.frozen)
        if (a, a + reach) not in given
    ]


def _stamp(engine: Engine, sections: Iterable[Section]) -> None:
    unstamped = [section for section in sections if not section.stamp]
    calls = [(section.montage.project,) for section in unstamped]
    stamps = engine.map("Checking images", montage.stamp_images, calls, keep=False)
    for section, stamp in zip(unstamped, stamps, strict=True):
        section.stamp = stamp


def imaged_sections(
    engine: Engine, volume: Volume, pairs: Iterable[Places]
) -> dict[int, tuple[str, str, str]]:
    """Give the project, the sheet and the stamp of the images for the sections of some pairs."""
    sections = {k: volume.sections[k] for pair in pairs for k in pair}
    _stamp(engine, sections.values())
    return {k: (s.montage.project, s.montage.sheet, s.stamp) for k, s in sections.items()}


def compare_overviews(
    engine: Engine,
    volume: Volume,
    pairs: list[Places],
    task: Callable[..., str | None],
    *options: bool,
) -> dict[Places, str]:
    """Hand a task the small renders of each pair, and any options. Keep the samples it finds."""
    imaged = imaged_sections(engine, volume, pairs)
    made = engine.map("Overviews", section_pairs.make_overview, list(imaged.values()))
    overviews = {}
    for k, sight in zip(imaged, made, strict=True):
        overviews[k], volume.sections[k].undrawn = sight.overview, sight.omissions
    pairs = [pair for pair in pairs if all(overviews[k] for k in pair)]
    calls = [(overviews[a], overviews[b], *options) for a, b in pairs]
    found = engine.map("Matching overviews", task, calls)
    return {pair: sample for pair, sample in zip(pairs, found, strict=True) if sample}


def match_overviews(
    engine: Engine,
    volume: Volume,
    pairs: list[Places],
    *,
    thorough: bool = True,
    mirrored: bool = False,
) -> dict[Places, str]:
    """Match small renders, or each first with the mirror image of the second. Some will fail."""
    return compare_overviews(engine, volume, pairs, section_pairs.match_roughly, thorough, mirrored)


def take_rough(engine: Engine, volume: Volume, given: dict[float, str] | None) -> None:
    """Place each section where some projects have it, by z; without them, leave it."""
    moving = [s for s in volume.sections if given is not None and not s.frozen]
    staying = [s for s in volume.sections if given is None or s.frozen]
    if given is not None and (lacking := [s.z for s in moving if s.z not in given]):
        raise MontageError(f"The rough alignment has no section {name_of(lacking[0])}.")
    calls = []
    for s in moving:
        is_corrected = s.montage.correction is not None
        own = s.montage.project if is_corrected else s.source
        calls.append((s.montage.sheet, own, (given or {})[s.z], is_corrected))
    names = engine.map("Rough alignment", rough_alignment.take_rough, calls)
    names += engine.map(
        "Rough alignment", rough_alignment.stay, [(s.montage.sheet,) for s in staying]
    )
    for section, name in zip(moving + staying, names, strict=True):
        section.rough = name


def match_finely(engine: Engine, volume: Volume, pairs: dict[Places, str | None]) -> None:
    """Match tiles across sections, from a match of their overviews or else the rough alignment.

    The first is preferred because it depends on no other section, and so is redone less often.
    Sections whose tiles are too little alike also keep the matches of their overviews.
    """
    imaged, store, calls = imaged_sections(engine, volume, pairs), engine.store, []
    for (a, b), sample in pairs.items():
        if sample is not None:
            relation = section_pairs.relation_of(store, sample)
        else:
            there, back = (store.arrays(volume.sections[k].rough)["affines"][0] for k in (a, b))
            relation = chained(there, undone(back))
        calls.append((imaged[a], imaged[b], relation.round(_RELATION_DECIMALS).tolist()))
    found = engine.map("Matching across", section_pairs.match_finely, calls)
    new = judged(engine, volume, {pair: [name] for pair, name in zip(pairs, found, strict=True)})
    faint = [pair for pair in _faint(volume, new) if pairs[pair.a, pair.b]]
    coarse = [(imaged[p.a], imaged[p.b], pairs[p.a, p.b]) for p in faint]
    found = engine.map("Matching across", section_pairs.match_as_overviews, coarse)
    pieces = {(p.a, p.b): [*p.pieces, name] for p, name in zip(faint, found, strict=True)}
    new = [pair for pair in new if (pair.a, pair.b) not in pieces] + judged(engine, volume, pieces)
    volume.pairs += [replace(pair, found=True) for pair in new if pair.link.matches]
    volume.pairs.sort(key=lambda pair: (pair.a, pair.b))


def _faint(volume: Volume, new: list[Pair]) -> list[Pair]:
    """List the pairs with too few matches, if they are neighbours or nothing else joins them."""
    held = [pair for pair in (*volume.pairs, *new) if pair.holds]
    run = rough_alignment.runs_of(len(volume.sections), [(pair.a, pair.b) for pair in held])
    usual = np.median([pair.link.matches for pair in held if pair.b == pair.a + 1] or [0])
    needed = (pair for pair in new if pair.b == pair.a + 1 or run[pair.a] != run[pair.b])
    return [pair for pair in needed if not pair.holds or pair.link.matches < _FEW * usual]


def choose_weights(volume: Volume) -> None:
    """Weigh matches across sections by how much noisier they are than those within."""
    volume.weights = list(volume.aligning.weight_across)
    if volume.weights:
        return
    within = [s.montage.noise for s in volume.sections if s.montage.noise and not s.frozen]
    pairs = [pair for pair in volume.pairs if pair.holds and pair.link.noise]
    for reach in range(1, max((pair.b - pair.a for pair in pairs), default=1) + 1):
        across = [pair.link.noise for pair in pairs if pair.b - pair.a == reach]
        ratio = float(np.median(within) / np.median(across)) if within and across else np.inf
        # Further is never trusted more, nor is any match across more than one within.
        volume.weights.append(rounded(np.clip(ratio**2, _LEAST_WEIGHT, min([1, *volume.weights]))))


def joint_of(volume: Volume, places: Iterable[int]) -> joint_solve.Joint:
    """Describe the joint solve of some sections."""
    number = {place: k for k, place in enumerate(places)}
    members = [
        joint_solve.Member(
            sheet=s.montage.sheet,
            ties=s.montage.ties,
            rough=s.rough,
            stiffness=s.stiffness,
            frozen=s.frozen,
        )
        for s in (volume.sections[place] for place in number)
    ]
    links = [
        (number[pair.a], number[pair.b], pair.link.ties, volume.weight(pair))
        for pair in volume.pairs
        if pair.holds and pair.a in number and pair.b in number
    ]
    return joint_solve.Joint(
        members=members, links=links, weight_within=volume.aligning.weight_within
    )


def method_of(volume: Volume) -> joint_solve.Method:
    """Collect the options of a joint solve."""
    settings, aligning = replace(to_join_by(volume.recipe.solver), lam=volume.lam), volume.aligning
    return joint_solve.Method(
        settings=settings,
        solver=aligning.solver,
        backend=volume.backend,
        max_iterations=aligning.max_iterations,
    )


def align_finely(engine: Engine, volume: Volume) -> list[list[final_transforms.Share]]:
    """Solve slab by slab. Gives each section's shares of them."""
    sections, settings, aligning = (
        volume.sections,
        to_join_by(volume.recipe.solver),
        volume.aligning,
    )
    volume.joined = [(pair.a, pair.b) for pair in volume.pairs if pair.holds]
    choose_weights(volume)
    matches = np.array([section.montage.matches for section in sections], float)
    for pair in volume.pairs:
        matches[pair.a] += pair.link.matches
    tiles = np.array([section.tiles for section in sections], float)
    needed = bytes_needed(tiles, matches, MODEL_BY_NAME[settings.model].unknowns)
    slabs = plan_slabs(needed, aligning.memory, aligning.slab_size, aligning.slab_overlap)
    volume.lam = settings.lam
    if settings.has_lambda and settings.lam is None:
        free = [k for k, section in enumerate(sections) if not section.frozen] or [0]
        size = min(
            joint_solve.SAMPLE_SECTIONS, len(slabs[0]) if not aligning.slab_size else len(tiles)
        )
        start = max(min(free[len(free) // 2] - size // 2, len(sections) - size), 0)
        sample = joint_of(volume, range(start, min(start + size, len(sections))))
        volume.lam = engine.one(
            "Choosing λ", joint_solve.choose_lam, sample, settings, volume.backend
        )
    calls = [(joint_of(volume, slab), method_of(volume)) for slab in slabs]
    solved = engine.map("Slabs", joint_solve.solve_slab, calls)
    volume.slabs = [(slab[0], slab[-1], each) for slab, each in zip(slabs, solved, strict=True)]
    results = [
        dict(zip(slab, each.sections, strict=True))
        for slab, each in zip(slabs, solved, strict=True)
    ]
    tied = [
        {slab[k] for link in joint.links for k in link[:2]}
        for slab, (joint, _) in zip(slabs, calls, strict=True)
    ]
    shared = [
        (n, sections[k].montage.sheet, results[n][k], results[n + 1][k])
        for n in range(len(slabs) - 1)
        for k in sorted(tied[n] & tied[n + 1])
    ]
    frozen = [any(sections[k].frozen for k in slab) for slab in slabs]
    frames = engine.one("Joining slabs", joint_solve.frame_slabs, frozen, shared, volume.backend)
    parts: list[list[final_transforms.Share]] = []
    for k, section in enumerate(sections):
        weights = {} if section.frozen else shares(slabs, k)
        parts.append([(results[n][k], frames[n], weight) for n, weight in weights.items()])
    return parts


def place(engine: Engine, volume: Volume, parts: list[list[final_transforms.Share]] | None) -> None:
    """Give each section its final transforms. None takes those of the input for the joint ones."""
    seamless = volume.aligning.runs("seamless")
    label = "Seamless fields" if seamless else "Placing sections"
    given = [s for s in volume.sections if parts is None and not s.frozen]
    names = engine.map(
        label, final_transforms.place_as_given, [(s.montage.sheet, s.source) for s in given]
    )
    others = [(k, s) for k, s in enumerate(volume.sections) if parts is not None or s.frozen]
    calls = [
        (s.montage.sheet, s.rough, parts[k] if parts else [], seamless and not s.frozen)
        for k, s in others
    ]
    names += engine.map(label, final_transforms.place, calls)
    for section, name in zip(given + [s for _, s in others], names, strict=True):
        section.placement = name


def finish(engine: Engine, volume: Volume, places: Iterable[int]) -> None:
    """Measure some sections, and write the specs of their tiles."""
    sections, pairs, calls = volume.sections, volume.pairs_by_section(), []
    chosen = {k: sections[k] for k in places}
    for k, section in chosen.items():
        across = [(p.link.ties, sections[p.a + p.b - k].placement, p.b == k) for p in pairs[k]]
        calls.append((section.montage.sheet, section.placement, section.montage.ties, across))
    figures = engine.map("Measuring", final_transforms.measure, calls)
    spellings = [(section.montage.project, section.placement) for section in chosen.values()]
    specs = engine.map("Writing tile specs", final_transforms.write_specs, spellings)
    for section, measured, name in zip(chosen.values(), figures, specs, strict=True):
        section.figures, section.specs, section.seen = measured, name, None
    _judge_pixels(engine, volume, [s for s in chosen.values() if s.montage.has_seams])


def _judge_pixels(engine: Engine, volume: Volume, chosen: list[Section]) -> None:
    """Judge some sections by their pixels, and sum up all that have been."""
    _stamp(engine, chosen)
    tolerance = volume.recipe.solver.tolerance
    uncut = [s.folds.whole.project if s.folds and s.folds.whole else None for s in chosen]
    calls = [
        (s.montage.project, s.montage.sheet, s.placement, s.stamp, tolerance, whole)
        for s, whole in zip(chosen, uncut, strict=True)
    ]
    judged = engine.map("Judging seams", pixels.judge_section, calls)
    for section, seen in zip(chosen, judged, strict=True):
        section.seen = seen
    names = [section.seen.findings for section in volume.sections if section.seen]
    volume.findings = engine.one("Summing up seams", pixels.sum_up, names) if names else None


def look_ahead(engine: Engine, volume: Volume) -> None:
    """Ask what a correction would mend in the usual montage or, if nothing, in the worst."""
    ranked = sorted(
        (section.seen.montage_seam_median_px, section.montage.project)
        for section in volume.sections
        if section.seen and section.seen.montage_seam_median_px and not section.frozen
    )
    for _, name in dict.fromkeys([ranked[len(ranked) // 2], ranked[-1]] if ranked else []):
        volume.outlook = engine.one("Outlook", pixels.look_ahead, name, volume.backend)
        if volume.outlook is not None:
            return
