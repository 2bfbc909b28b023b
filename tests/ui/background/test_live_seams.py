"""The correction and the check of the seams, which follow a solve."""

import csv
import threading

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.core.geometry.tile_maps import CoordinateFrame, TileMaps, from_tile_frame
from napari_montage.core.records.matches import Status
from napari_montage.drawing.scene import Window
from napari_montage.formats.mosaics.reading import place_of
from napari_montage.formats.project.project_file import read_project
from napari_montage.matching.seams import section as seam_section
from napari_montage.simulate.raw_maps import RawRecipe
from napari_montage.simulate.raw_score import common_points, score
from napari_montage.simulate.raw_tiles import make_raw_section
from napari_montage.simulate.section import Grid
from napari_montage.ui.background import solver_work
from napari_montage.workflow import correcting
from napari_montage.workflow.outputs.saving import save_settings
from napari_montage.workflow.session import autosave

GRID = Grid(rows=2, columns=3, size=(288, 288), overlap=0.3)


@pytest.fixture
def default_correction():
    return None


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    """A folder with bent tiles, their matches and their corrected project; and the truth."""
    folder = tmp_path_factory.mktemp("raw")
    _, truth = make_raw_section(RawRecipe(grid=GRID, lens_px=8, warp_px=0.7), folder)
    matched = nm.find_matches(nm.load(folder / "tiles.json"))
    nm.save_matches(matched, folder / "matches.json")
    nm.save(nm.solve(matched), folder / "plain.montage")
    nm.save(nm.solve(matched, correct="auto"), folder / "corrected.montage")
    return folder, truth


class Corrections:
    """Counts the corrections that start, and holds each before its work while `go` is clear."""

    def __init__(self, monkeypatch):
        self.started, self.go, self._correct = 0, threading.Event(), correcting.corrected
        self.go.set()
        monkeypatch.setattr(correcting, "corrected", self)

    def __call__(self, project, backend, progress):
        self.started += 1
        while not self.go.wait(0.02):
            progress("Held", 0.5)
        return self._correct(project, backend, progress)


@pytest.fixture
def corrections(monkeypatch):
    return Corrections(monkeypatch)


def open_and_hold(user, folder, corrections):
    """Open tiles with matches. Until the correction is let go, `user.wait` does not wait for it."""
    corrections.go.clear()
    user.wait_for_the_pixels = False
    user.drop(user.dock, folder / "tiles.json", folder / "matches.json")
    user.wait_until(lambda: corrections.started)
    user.wait()


def let_go(user, corrections):
    user.wait_for_the_pixels = True
    corrections.go.set()
    user.wait()


def in_world(user, row, raw_points):
    return user.hub.frame.maps.forward(row, np.atleast_2d(raw_points))


def test_the_first_solution_shows_and_lambda_is_live_while_one_correction_runs(
    user, raw, corrections
):
    folder, truth = raw
    open_and_hold(user, folder, corrections)
    assert score(user.project, truth).seam_median_px > 0.5
    user.wait_until(lambda: "Correcting" in user.dock.badge.why.text())
    assert user.verdict == "Unchecked"
    user.type_into(user.dock.lam.number, "5000")
    assert user.project.solution.lam == 5000
    let_go(user, corrections)
    assert user.project.solution.lam == 5000
    assert score(user.project, truth).seam_median_px < 0.15
    assert "In the pixels the seams are 0.0" in user.dock.solve.status.text()
    assert not user.hub.session.has_edits

    tiles = user.project.tiles
    user.key("Ctrl+Z")
    assert (user.project.settings.lam, user.hub.session.undo_label) == (None, None)
    user.type_into(user.dock.settings.distortion.widgets["tolerance"].native, "0.01")
    assert user.verdict == "Not ready"
    user.click(user.at("r0_c0", 60, 60))
    user.key("Shift+F")
    assert (user.project.tiles, corrections.started) == (tiles, 1)


def test_edits_during_a_correction_stay_and_held_tiles_do_not_move(user, raw, corrections):
    folder, truth = raw
    open_and_hold(user, folder, corrections)
    before = user.project.solution.transforms.coefficients
    user.click(user.at("r0_c0", 60, 60))
    user.key("Shift+F")
    user.click(user.at("r1_c1", 270, 200))
    user.key("J")
    let_go(user, corrections)
    project = user.project
    assert_array_equal(project.solution.transforms.coefficients[0], before[0])
    assert (project.matches.status[project.matches.between(4, 5)] == Status.REJECTED).all()
    assert not project.is_correction_due
    assert score(project, truth).seam_medians_px["r0_c1", "r0_c2"] < 0.15

    user.click(user.at("r0_c2", 230, 60))
    user.key("Shift+O")
    user.type_into(user.dock.settings.distortion.widgets["elastic_stiffness"].native, "30")
    others, points = np.array([0, 1, 3, 4, 5])[:, None], project.tiles.corners[0]
    old, new = (
        TileMaps(tiles=each.tiles, transforms=each.solution.transforms).forward(
            others, np.broadcast_to(points, (5, 4, 2))
        )
        for each in (project, user.project)
    )
    assert user.project.tiles is not project.tiles
    assert_array_equal(new, old)


def test_undo_and_redo_restore_the_maps_without_correcting_again(user, raw, corrections):
    user.press_and_pick(user.dock.load.open, raw[0] / "tiles.json")
    assert (user.project.settings.correct, corrections.started) == ("auto", 0)
    plain = user.project.tiles
    user.press(user.dock.solve.find)
    corrected = user.project
    assert corrected.provenance.correction.lens == "estimated"
    user.key("Home", user.dock.settings.distortion.widgets["correct"].native)
    assert user.project.provenance.correction.lens == "none"
    assert user.verdict == "Not ready"
    assert corrections.started == 2
    user.key("Ctrl+Z")
    assert user.project.same_as(corrected)
    user.key("Ctrl+Z")
    assert (user.project.tiles, len(user.project.matches)) == (plain, 0)
    user.key("Ctrl+Shift+Z")
    assert user.hub.frame.transforms is corrected.solution.transforms
    assert corrections.started == 2

    user.dock.shut_down()
    (copy,) = autosave.abandoned()
    kept = read_project(copy)
    assert not kept.is_correction_due
    assert nm.report(nm.solve(kept))["seam_median_px"] < 0.1


def test_a_cancelled_correction_waits_for_solve(user, raw, corrections):
    open_and_hold(user, raw[0], corrections)
    user.wait_until(lambda: user.dock.activity.progress.text == "Held…")
    user.press(user.dock.activity.cancel)
    let_go(user, corrections)
    user.type_into(user.dock.lam.number, "5000")
    assert (user.verdict, user.dock.badge.why.text()) == (
        "Unchecked",
        "The correction was stopped.",
    )
    user.press(user.dock.solve.check)
    assert "In the pixels" in user.dock.solve.status.text()
    assert (user.project.is_correction_due, corrections.started) == (True, 1)
    user.press(user.dock.solve.solve)
    assert (user.project.is_correction_due, corrections.started) == (False, 2)


def test_projects_and_settings_files_decide_for_themselves(user, raw, corrections, tmp_path):
    folder = raw[0]
    user.press_and_pick(user.dock.load.open, folder / "corrected.montage")
    assert "In the pixels the seams are 0.0" in user.dock.solve.status.text()
    user.press_and_pick(user.dock.load.open, folder / "plain.montage")
    save_settings(user.project, tmp_path / "settings.json")
    user.drop(user.dock, folder / "tiles.json", folder / "matches.json", tmp_path / "settings.json")
    user.wait()
    assert (user.project.settings.correct, corrections.started) == ("none", 0)
    assert "The seams are unchecked." in user.dock.solve.status.text()
    user.press(user.dock.solve.check)
    assert "In the pixels" in user.dock.solve.status.text()
    assert user.hub.doubts
    assert user.hub.session.undo_label is None


def test_tiles_without_matches_are_checked_as_they_lie(user, raw, corrections):
    user.press_and_pick(user.dock.load.open, raw[0] / "tiles.json")
    stage = user.project.stage.coefficients
    user.press(user.dock.solve.check)
    assert_allclose(user.hub.frame.transforms.coefficients, stage)
    assert "In the pixels" in user.dock.solve.status.text()
    assert user.hub.doubts
    assert corrections.started == 0


def test_a_match_lands_on_its_pixels_though_the_correction_comes_between_the_clicks(
    user, raw, corrections
):
    folder, truth = raw
    open_and_hold(user, folder, corrections)
    points = common_points(truth, 0, 1)
    below, top = (end[abs(points[1] - (8, 8)).sum(1).argmin()] for end in points)
    user.hub.fly_to(*(in_world(user, 1, top)[0] + reach for reach in (-60, 60)))
    user.key("G")
    user.click(in_world(user, 1, top)[0])
    let_go(user, corrections)
    user.click(in_world(user, 0, below)[0] + (2, -2))
    assert user.hub.session.undo_label == "Add match (snapped)"
    tiles, matches = user.project.tiles, user.project.matches
    added = np.flatnonzero(matches.status == Status.KEPT)
    assert abs(matches.q[added] - top).max() > 1.5  # So the frames differ enough to tell.
    for row, ends, wanted in ((0, matches.p, below), (1, matches.q, top)):
        found = from_tile_frame(tiles, row, ends[added], CoordinateFrame.RAW)
        assert_allclose(found[0], wanted, atol=0.5)


def test_the_canvas_the_inspector_and_the_export_draw_the_same_maps(user, raw, tmp_path):
    user.press_and_pick(user.dock.load.open, raw[0] / "corrected.montage")
    user.export(tmp_path / "m.ome.tif")
    exported, place = tifffile.imread(tmp_path / "m.ome.tif"), place_of(tmp_path / "m.ome.tif")
    height, width = exported.shape
    window = Window(x=place.x, y=place.y, step=1, width=width, height=height)
    drawn = user.dock.layers.mosaic.exact(window)
    both = (drawn > 0) & (exported > 0)
    assert np.corrcoef(drawn[both], exported[both])[0, 1] > 0.98

    chart, outlines = user.dock.layers.camera.chart, user.dock.layers["Outlines"].vertices
    rim = chart.to_layer(in_world(user, 0, [(-0.5, -0.5), (143.5, -0.5), (287.5, 287.5)]))
    reach = 1.5 * user.dock.layers.camera.pixel
    assert np.linalg.norm(outlines - rim[:, None], axis=2).min(1).max() < reach

    user.click(user.at("r0_c0", 250, 100))
    user.key("I")
    picture = user.dock.seam.picture
    both = (picture.first > 0) & (picture.second > 0)
    assert np.corrcoef(picture.first[both], picture.second[both])[0, 1] > 0.95
    matches = user.project.matches
    rows = matches.between(0, 1)
    pixels = from_tile_frame(user.project.tiles, 0, matches.p[rows], CoordinateFrame.RAW)
    spots = np.column_stack(user.dock.seam.spots.getData())
    assert_allclose(spots, picture.to_pixels(in_world(user, 0, pixels)), atol=0.01)


def test_a_tile_dragged_wrong_heads_the_list_and_only_new_overlaps_are_read(user, raw, monkeypatch):
    measured, measure = [], seam_section.measure_overlaps

    def counting(matcher, maps, pairs, *arguments, **options):
        measured.extend(pairs.tolist())
        return measure(matcher, maps, pairs, *arguments, **options)

    monkeypatch.setattr(seam_section, "measure_overlaps", counting)
    user.press_and_pick(user.dock.load.open, raw[0] / "corrected.montage")
    assert (user.hub.doubts, measured) == ([], [])
    user.key("W")
    user.press(user.dock.tools.snap)
    user.drag(user.at("r0_c2", 200, 100), user.at("r0_c2", 200, 100) + (-160, 0))
    assert [0, 2] in measured
    assert all(2 in pair for pair in measured)
    assert len(user.project.seams.pairs) > 11
    assert user.hub.solver.outcome.problems[0].tiles == (2,)
    assert user.verdict == "Not ready"
    user.key("Ctrl+Z")
    assert user.hub.doubts == []


def test_a_problem_with_a_place_flies_there(user, raw):
    user.press_and_pick(user.dock.load.open, raw[0] / "plain.montage")
    problem = next(p for p in user.hub.solver.outcome.problems if p.at is not None)
    user.choose_problem(problem.kind, [user.project.tiles.ids[row] for row in problem.tiles])
    low, high = user.dock.layers.camera.box()
    assert_allclose((low + high) / 2, problem.at, atol=1)
    assert (high - low).min() < 2 * GRID.size[0]


def test_the_lens_the_report_and_the_list_are_saved_and_the_lens_loads(user, raw, tmp_path):
    save = user.dock.save
    user.press_and_pick(user.dock.load.open, raw[0] / "corrected.montage")
    user.press_and_pick(save.lens, tmp_path / "lens.json")
    user.press_and_pick(save.report, tmp_path / "report")
    assert "<svg" in (tmp_path / "report.html").read_text()
    user.press_and_pick(save.retakes, tmp_path / "again.csv")
    with (tmp_path / "again.csv").open(encoding="utf-8-sig") as file:
        assert len(list(csv.reader(file))) == 1

    user.press_and_pick(user.dock.load.open, raw[0] / "plain.montage")
    assert not save.lens.isEnabled()
    before = user.project.solution.quality.mean_residual_px
    user.press_and_pick(user.dock.settings.lens, tmp_path / "lens.json")
    assert user.project.solution.quality.mean_residual_px < before
    user.key("Ctrl+Z")
    assert user.project.provenance.correction.lens == "none"
    user.drop(user.dock, tmp_path / "lens.json")
    user.wait()
    assert user.project.provenance.correction.lens == "given"


def test_a_tile_that_comes_back_leaves_no_torn_seam_behind(user, raw):
    user.press_and_pick(user.dock.load.open, raw[0] / "corrected.montage")
    user.key("W")
    user.press(user.dock.tools.snap)
    user.drag(user.at("r0_c2", 200, 100), user.at("r0_c2", 200, 100) + (-160, 0))
    assert user.hub.doubts
    user.key("Shift+R")
    assert user.hub.doubts == []


def test_painted_seams_are_measured_before_the_whole_section_is_prepared(user, raw, monkeypatch):
    user.open(read_project(raw[0] / "corrected.montage"))
    seams, order = len(user.project.seams.pairs), []

    def note(module, name):
        work = getattr(module, name)

        def noting(*arguments, **options):
            result = work(*arguments, **options)
            order.append(name)
            return result

        monkeypatch.setattr(module, name, noting)

    note(seam_section, "measure_overlaps")
    note(solver_work, "prepare")
    area = [(220, 100), (288, 100), (288, 140), (220, 140)]
    user.hub.edit("Paint", lambda project: nm.mask(project, "r0_c0", area))
    user.wait()
    assert order == ["measure_overlaps", "prepare"]
    assert user.hub.solver.outcome.project.seams is user.project.seams
    assert len(user.project.seams.pairs) == seams and user.hub.solver.sweeps()
    assert "unchecked" not in set(user.dock.layers["Seams"].features["state"])
