"""A section with four faults is repaired by mouse and keys, and the rest of it stays."""

import numpy as np
import pytest

import napari_montage as nm
from napari_montage.core.arrays import as_complex
from napari_montage.core.geometry.lenses import grid
from napari_montage.core.geometry.tile_maps import TileMaps
from napari_montage.simulate.spoilt import FOLD, TEAR, spoilt

FAR = [f"r{row}_c{column}" for row in range(3) for column in (3, 4)]


@pytest.fixture
def default_correction():
    return None


def maps_of(project):
    return TileMaps(tiles=project.tiles, transforms=project.solution.transforms)


def pixels_of(project, names):
    """Where raw pixels all over some tiles lie, through their fields and their transforms."""
    return maps_of(project).forward(
        project.tiles.rows(names)[:, None], grid(np.full(2, 511), 9)[None]
    )


def widest_true_seam(project, whole, truth):
    """How far apart two pixels that show the same tissue are drawn, at worst."""
    tiles, maps, widest = project.tiles, maps_of(project), 0.0
    rows = np.flatnonzero(~project.controls.excluded)
    source = {row: whole.tiles.row_of[tiles.ids[row].partition("#")[0]] for row in rows}
    shift = {row: TEAR * (tiles.ids[row] == "r1_c1#2") for row in rows}
    for a in rows:
        p = grid(np.full(2, 511), 33)
        tissue = truth.apply(source[a], p) + shift[a]
        for b in (b for b in rows if source[b] != source[a]):
            q = truth.undo_tangent(source[b], tissue - shift[b], p)
            both = ((q >= 0) & (q <= 511)).all(1)
            if both.any():
                both &= tiles.images[a].shows(p) & tiles.images[b].shows(q.clip(0, 511))
                gaps = as_complex(maps.forward(a, p) - maps.forward(b, q.clip(0, 511)))
                widest = max(widest, abs(gaps[both]).max(initial=0))
    return widest


def test_four_faults_are_repaired_to_a_pixel_and_the_far_tiles_stay(user, tmp_path):
    whole, truth = spoilt(tmp_path)
    user.press_and_pick(user.dock.load.open, tmp_path / "tiles.json")
    user.press(user.dock.solve.find)
    dock, panel, first = user.dock, user.dock.problems, user.project
    assert dock.badge.word.text() == "Not ready" and any(first.tiles.elastic)
    assert widest_true_seam(first, whole, truth) > 10
    assert [problem.kind for _, problem in panel.table.rows] == [
        *("misplaced tile", "torn seam", "blank tile", "defocused tile")
    ]

    user.key("N")
    assert panel.remedy.text() == "Cut along the fold"
    user.key("R")
    user.press(dock.tools.only_selected)  # This fold does not go on in the neighbours.
    user.drag(*maps_of(first).forward(first.tiles.row_of["r1_c1"], np.array(FOLD[:2], float)))
    assert "moved, by up to" in dock.activity.message.text()
    assert user.project.pinned_lam == first.solution.lam
    user.screenshot("repair")

    user.choose_problem("torn seam", ["r2_c0", "r2_c1"])
    assert panel.remedy.text() == "Paint it out"
    user.key("H")
    user.click(user.at("r2_c0", 400, 276))  # That brings the tile with the dirt to the top.
    user.key("P")
    dock.tools.brush_size.setValue(110)
    user.drag(user.at("r2_c0", 472, 160), user.at("r2_c0", 472, 400))
    user.key("H")

    user.choose_problem("blank tile", ["r0_c0"])
    user.key("R")
    user.choose_problem("defocused tile", ["r2_c4"])
    user.press(panel.remedy)
    user.key("Shift+C")
    repaired, report = user.project, nm.report(user.project)
    assert dock.badge.word.text() == "Ready" and repaired.behind == ("r2_c4",)
    assert [(p["kind"], p["checked"]) for p in report["problems"]] == [("defocused tile", True)]
    assert max(seam["worst_px"] or 0 for seam in report["seams"]) < 1
    assert widest_true_seam(repaired, whole, truth) < 1
    assert np.array_equal(pixels_of(repaired, FAR), pixels_of(first, FAR))

    nm.save(repaired, tmp_path / "repaired.montage")
    again, names = nm.solve(nm.load(tmp_path / "repaired.montage")), repaired.tiles.ids
    assert abs(pixels_of(again, names) - pixels_of(repaired, names)).max() < 1e-6

    user.key("M")
    worst = report["seams"][0]
    low, high = dock.layers.camera.box()
    assert dock.layers.camera.pixel == pytest.approx(1)
    assert (low + high) / 2 == pytest.approx(worst["worst_at"], abs=0.01)
    user.key("M")
    assert user.hub.view.selection.seam == tuple(
        sorted(repaired.tiles.rows(report["seams"][1]["tiles"]))
    )
    assert panel.detail.text().startswith("Seam 2 of ")
