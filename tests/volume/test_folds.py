"""Folds in a simulated stack: listed, cut, and overruled by hand."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_montage as nm
from napari_montage.core.arrays import as_complex, as_points
from napari_montage.core.geometry.affines import followed_by
from napari_montage.core.geometry.polylines import evenly, normals_of, offsets_from
from napari_montage.simulate.section import Grid
from napari_montage.simulate.stack import Stack, write_stack
from napari_montage.volume.folds.by_hand import dismiss_fold, draw_fold, restore_folds
from napari_montage.volume.folds.listing import fold_entries, fold_lines
from napari_montage.volume.folds.marks import Marks, read_marks
from napari_montage.volume.folds.records import Sides
from napari_montage.volume.folds.stage import cut_at_folds, find_folds, redo_folds, uncut
from napari_montage.volume.outputs.exporting import scene_of
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import read_volume
from napari_montage.volume.runner.records import MatchRows, Placement
from napari_montage.volume.runner.store import Store
from napari_montage.volume.tasks.montage import keep_montage
from napari_montage.workflow.session.cutting import cut_through
from tests.volume.volumes import aligned

SIZE = 320
FOLD = np.array([-500 - 130j, -20 + 10j, 500 + 60j])
TEAR = np.array([-100 - 215j, -90 - 100j, -70 + 60j])
SHEATH = np.array([150 - 500j, 190 + 500j])
BANDS = {1: [(FOLD, 15)], 3: [(TEAR, 255)]}
"""In the block of tissue. The sheath is in every section, and so is no fold."""


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("folded")
    recipe = Stack(sections=4, grid=Grid(rows=2, columns=2, size=(SIZE, SIZE)), shift=0.01)
    write_stack(folder, recipe, np.random.default_rng(0))
    truth = nm.load(folder / "truth.json")
    raw = np.indices((SIZE, SIZE))[::-1].reshape(2, -1).T.astype(float)
    for row, image in enumerate(truth.tiles.images):
        pixels, world = cv2.imread(image.path, 0), as_complex(truth.stage.apply(row, raw))
        for line, grey in [(SHEATH, 15), *BANDS.get(truth.tiles.z[row], [])]:
            cover = np.exp(-((offsets_from(line, world) / 5) ** 4)).reshape(pixels.shape)
            pixels = pixels * (1 - cover) + grey * cover
        cv2.imwrite(image.path, pixels.round().astype(np.uint8))
    aligned(folder / "tiles.json", None, folder / "out", depth=1)
    return folder


@pytest.fixture
def opened(stack, tmp_path):
    store = Store(shutil.copytree(stack / "out", tmp_path / "out"))
    return Engine(store), read_volume(store.folder)


def in_volume(stack, z, line):
    """Carry a line from the block to the volume, by way of a tile."""
    truth, solved = nm.load(stack / "truth.json"), nm.load(stack / "out/tiles.json")
    name, points = f"z{z}_r0_c0", as_points(line)
    raw = truth.stage.undo_tangent(truth.tiles.row_of[name], points, 0 * points)
    return as_complex(solved.stage.apply(solved.tiles.row_of[name], raw))


def kinds(volume):
    return [(entry["z"], entry["kind"], entry["state"]) for entry in fold_entries(volume)]


def sides_of(engine, section):
    return Sides.read(engine.store, section.folds.sides, 0)


def shown_by(engine, section, point):
    """Give the sides that show a point of the volume."""
    scene, at = scene_of(engine.store, section), as_points(point)
    rows = [k for k in scene.tiles_at(at) if scene.tiles.images[k].shows(scene.maps.inverse(k, at))]
    return set(sides_of(engine, section).side[rows].tolist())


def test_without_dense_they_are_listed_and_no_tile_is_touched(stack, opened):
    _, volume = opened
    assert kinds(volume) == [(1, "fold", "listed"), (3, "tear", "listed")]
    fold, tear = fold_entries(volume)
    assert (fold["crosses"], tear["crosses"]) == (True, False)
    assert abs(offsets_from(in_volume(stack, 1, FOLD), as_complex(fold["line"]))).max() < 5
    ends = np.sort_complex(as_complex(tear["line"])[[0, -1]])
    assert abs(ends - np.sort_complex(in_volume(stack, 3, TEAR)[[0, -1]])).max() < 12
    head, first, _ = fold_lines(fold_entries(volume))
    assert "2 sections" in head and "--dense" in head and "Section 1: a dark fold from (" in first
    text = (stack / "out/tiles.json").read_text()
    assert "#" not in text and "maskUrl" not in text


def test_cutting_makes_sides_moves_nothing_and_can_be_undone(stack, opened):
    engine, volume = opened
    before = read_volume(engine.store.folder)
    cut_at_folds(engine, volume)
    folded, torn = volume.sections[1], volume.sections[3]
    assert not volume.sections[0].folds.sides
    middle = in_volume(stack, 1, evenly(FOLD, 50))[7:14]
    across = 20j * (middle[-1] - middle[0]) / abs(middle[-1] - middle[0])
    above, on, below = (
        set().union(*(shown_by(engine, folded, at + way * across) for at in middle))
        for way in (-1, 0, 1)
    )
    assert on == set() and sorted([*above, *below]) == [0, 1]
    assert len(sides_of(engine, folded).welds) == 0

    sides, scene = sides_of(engine, torn), scene_of(engine.store, torn)
    welds = sides.welds
    ends = [
        as_complex(scene.transforms.apply(*end)) for end in ((welds.a, welds.p), (welds.b, welds.q))
    ]
    assert len(welds) > 5 and (sides.side[welds.a] != sides.side[welds.b]).all()
    assert abs(ends[0] - ends[1]).max() < 3
    assert abs(offsets_from(in_volume(stack, 3, TEAR), ends[0])).min() > 10
    whole = scene_of(engine.store, before.sections[3])
    assert_allclose(scene.boxes, whole.boxes[sides.origin])

    ties = MatchRows.read(engine.store, volume.pairs[0].link.ties)
    images = engine.store.project(folded.montage.project).tiles.images
    assert np.mean([images[b].owns(q) for b, q in zip(ties.b, ties.q, strict=True)]) > 0.98
    uncut(engine, volume, range(4))
    assert (volume.sections, volume.pairs) == (before.sections, before.pairs)


def test_with_dense_the_parts_are_written_with_their_masks_and_exported(stack, opened, tmp_path):
    out = opened[0].store.folder
    report = aligned(stack / "tiles.json", None, out, depth=1, dense=True)
    assert "Seeking folds" not in {name for name, n in report["tasks"].items() if n["computed"]}
    volume, tiles = read_volume(out), nm.load(out / "tiles.json").tiles
    assert kinds(volume) == [(1, "fold", "cut"), (3, "tear", "cut")]
    assert {z for z, image in zip(tiles.z, tiles.images, strict=True) if image.part} == {1, 3}
    assert report["tiles"] == 16 < len(tiles)
    assert [section.seen.judgement.warnings for section in volume.sections] == [()] * 4
    nm.render_volume(out, tmp_path / "1.png", z=1)
    picture = cv2.imread(str(tmp_path / "1.png"), 0)
    corner = np.min([section.figures.box[:2] for section in volume.sections], axis=0)
    line = as_complex(volume.sections[1].folds.lines[0].placed)[5:-5] - complex(*corner)
    grey = [picture[(line.imag + d).astype(int), (line.real + d).astype(int)] for d in (0, 40)]
    assert np.median(grey[0]) == 0 and np.median(grey[1]) > 60


def test_a_fold_is_drawn_dismissed_and_restored(stack, opened):
    engine, volume = opened
    store, fold = engine.store, in_volume(stack, 1, FOLD)
    volume.aligning = replace(volume.aligning, dense=True)
    untouched = draw_fold(store, 1, as_points(fold + 3), width=30)
    draw_fold(store, 0, as_points(in_volume(stack, 0, FOLD * 1j)))
    dismiss_fold(store, 3, as_points(in_volume(stack, 3, TEAR)[1]))
    redo_folds(engine, volume, range(4))
    assert kinds(volume) == [
        (0, "drawn", "cut"),
        (1, "drawn", "cut"),
        (1, "fold", "overruled"),
        (3, "tear", "overruled"),
    ]
    drawn = volume.sections[1].folds.lines[0]
    assert drawn.crosses and abs(offsets_from(fold + 3, as_complex(drawn.placed))).max() < 2
    assert sides_of(engine, volume.sections[0]).side.max() == 1
    assert len(sides_of(engine, volume.sections[0]).welds) == 0
    assert not volume.sections[3].folds.sides

    dismiss_fold(store, 0, as_points(in_volume(stack, 0, FOLD * 1j)[1]))
    restore_folds(store, 1, untouched)
    redo_folds(engine, volume, [0, 1])
    assert kinds(volume) == [(1, "fold", "cut"), (3, "tear", "overruled")]
    assert [path.name for path in store.repairs.iterdir()] == ["3.folds.json"]


def by_hand(engine, volume, k, edit):
    """Edit a montage as the user would have in its input, and search it again."""
    section, store = volume.sections[k], engine.store
    edited = nm.solve(edit(store.project(section.montage.project)))
    section.montage = keep_montage(store, edited, edited.solution, one_body=False)
    placed = followed_by(edited.solution.transforms, store.arrays(section.rough)["affines"][0])
    section.placement = Placement(*[placed.coefficients] * 2, np.zeros((0, 2))).put(store)
    volume.pairs = []
    find_folds(engine, volume, [k])
    cut_at_folds(engine, volume, [k])
    return section


def test_the_users_cut_or_paint_takes_the_place_of_the_found_fold(opened):
    engine, volume = opened
    folded, torn = (as_complex(volume.sections[k].folds.lines[0].line) for k in (1, 3))

    def cut(project):
        return cut_through(project, 1, as_points(folded + 4), project.solution.transforms)

    def paint(project):
        raw = np.indices((SIZE, SIZE))[::-1].reshape(2, -1).T.astype(float)
        worlds = [as_complex(project.solution.transforms.apply(k, raw)) for k in range(4)]
        for name, world in zip(project.tiles.ids, worlds, strict=True):
            if (near := abs(offsets_from(torn + 9, world)) < 4).any():
                project = nm.mask(project, name, near.reshape(SIZE, SIZE))
        return project

    section = by_hand(engine, volume, 1, cut)
    assert [fold.kind for fold in section.folds.overruled] == ["fold"] and not section.folds.lines
    points = evenly(as_complex(section.folds.overruled[0].placed), 60)[2:-2]
    above, below = (
        set().union(*(shown_by(engine, section, at) for at in points + way * normals_of(points)))
        for way in (-15, 15)
    )
    assert sorted([*above, *below]) == [0, 1]
    section = by_hand(engine, volume, 3, paint)
    assert [fold.kind for fold in section.folds.overruled] == ["tear"] and not section.folds.sides


def test_bad_marks_are_refused_by_name(opened):
    engine, volume = opened
    store = engine.store
    for wrong, cause in [
        (lambda: draw_fold(store, 7, [(0, 0), (9, 9)]), "no section 7"),
        (lambda: draw_fold(store, 1, [(0, np.nan), (9, 9)]), "Section 1: .* NaN"),
        (lambda: draw_fold(store, 1, [(0, 0), (9, 9)], width=-1), "the width is -1"),
        (lambda: draw_fold(store, 1, [(9000, 0), (9000, 99)]), "none of its tiles"),
        (lambda: dismiss_fold(store, 0, (100, 100)), r"no fold at \(100, 100\)"),
    ]:
        with pytest.raises(nm.MontageError, match=cause):
            wrong()
    store.repairs.mkdir()
    stored = shutil.copy(
        Path(__file__).parents[1] / "fixtures/folds-1.json", store.repairs / "1.folds.json"
    )
    marks = read_marks(store, 1)
    assert (
        marks.drawn[0].points[1] == ("z1_r0_c1", 310.5, 120) and marks.dismissed[0].width_px == 20
    )
    for text, cause in [
        (stored.read_text().replace("z1_", "other_"), "has no tile 'other_r0_c0'"),
        (json.dumps(json.loads(stored.read_text()) | {"version": 99}), "newer"),
        (stored.read_text().replace("z1_r0_c1", "gone"), "has no tile 'gone'"),
        (stored.read_text().replace("drawn", "sketched"), r"key `\$.sketched` is unknown"),
        ("[", "damaged"),
    ]:
        stored.write_text(text)
        with pytest.raises(nm.MontageError, match=f"1.folds.json: .*{cause}"):
            find_folds(engine, volume, [1])
    with pytest.raises(nm.MontageError, match="damaged"):
        restore_folds(store, 1, Marks())
