"""A series without a window: its folder, its run, and what comes of it."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import napari_montage as nm
from napari_montage.core.errors import Cancelled, MontageError, silent
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Aligning
from napari_montage.volume.order.applying import align_in_order
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import read_volume
from napari_montage.volume.runner.store import Store
from napari_montage.volume.series import homes, results, tasks
from napari_montage.volume.series.record import State, Verdict, read_record, series_folder
from napari_montage.volume.series.rows import series_rows
from napari_montage.volume.series.running import run_all
from napari_montage.volume.series.series import Series
from napari_montage.workflow.inputs.loading import Wanted
from napari_montage.workflow.session import edits, opening
from tests.render_server import RenderServer
from tests.volume.raw_stacks import BENT, RawStack
from tests.volume.volumes import Case

FIXTURE = Path(__file__).parents[2] / "fixtures" / "series-1.json"


def opened(folder, matches=None):
    wanted = Wanted(tiles=folder, matches=matches)

    def read(progress):
        return opening.opened(wanted, None, None, progress)

    return homes.series_or_section(wanted, None, None, read, silent)


def run(series, on_section=lambda k: None, workers=0, progress=silent):
    options = {"workers": workers, "backend": "auto", "again": True}
    run_all(series, progress=progress, on_section=on_section, **options)


def states(series):
    return [row.state for row in series_rows(series)]


@pytest.fixture
def case(tmp_path):
    """Four sections with matches, each in a file of its own."""
    made = Case(tmp_path, sections=4)
    specs, made.sections = json.loads((tmp_path / "tiles.json").read_text()), tmp_path / "in"
    made.sections.mkdir()
    for z in range(4):
        own = [spec for spec in specs if spec["z"] == z]
        (made.sections / f"s{z}.json").write_text(json.dumps(own))
    return made


@pytest.fixture
def series(case):
    return opened(case.sections, case.folder / "matches.json")


def test_a_folder_of_one_section_is_no_series():
    assert isinstance(opened(Path("sample_data/section")), Project)


def test_sections_that_only_read_as_a_whole_open_as_one_project(case):
    shutil.rmtree(case.sections)
    np.savez(case.folder / "truth.npz", corners=np.zeros(2))
    project = opened(case.folder)
    assert len(project.tiles) == 36 and "truth.npz" in project.provenance.notes[-1]


def test_results_go_neither_into_an_input_nor_among_other_files(case, series):
    for chosen in (case.sections, case.sections / "new"):
        with pytest.raises(MontageError, match="input"):
            homes.move_to(series, chosen)
    assert not series.has_folder and len(list(case.sections.iterdir())) == 4
    series.keep(2, edits.freeze(series.project(2), ["s2_r0_c0"]), State.EDITED)
    homes.move_to(series, case.folder)
    assert series.folder == case.folder / "in-stitched"
    for again in (opened(case.sections), opened(series.folder)):
        assert again.folder == series.folder and again.entry(2).state is State.EDITED
        assert again.project(2).controls.frozen.sum() == 1 and len(again.project(0).matches) > 0


def test_a_run_spares_the_users_work_and_goes_on_past_a_failure(series, monkeypatch):
    series.keep(0, nm.solve(series.project(0), nm.Settings(lam=7)), State.ACCEPTED)
    series.tune(replace(series.project(1), settings=nm.Settings(model="similarity")))
    accepted, solved = series.path(0).read_bytes(), tasks.solved

    def solve(project, *others):
        if project.tiles.z[0] == 1:
            raise MontageError("It is torn.")
        if project.tiles.z[0] == 2:  # The user is quicker than the worker.
            series.keep(2, edits.freeze(series.project(2), ["s2_r0_c0"]), State.EDITED)
        return solved(project, *others)

    monkeypatch.setattr(tasks, "solved", solve)
    run(series)
    assert states(series) == ["accepted", "failed", "edited", "stitched"]
    assert series_rows(series)[1].warnings == ("It is torn.",)
    assert series_rows(series)[3].verdict is Verdict.UNCHECKED  # No pixel was read.
    assert series.path(0).read_bytes() == accepted and nm.load(series.path(2)).controls.frozen[0]
    assert nm.load(series.path(3)).settings.model == "similarity"
    series.reset(0)
    assert states(series)[0] == "waiting"
    assert (series.folder / "set-aside" / "0-1.montage").read_bytes() == accepted


def test_a_section_whose_input_has_changed_is_not_trusted(case, series):
    series.keep(1, nm.solve(series.project(1)), State.ACCEPTED)
    file = case.sections / "s1.json"
    file.write_text(json.dumps(json.loads(file.read_text())[1:]))
    row = series_rows(opened(case.sections))[1]
    assert (row.state, row.verdict) == ("accepted", "Not ready")
    assert "other tiles" in row.warnings[0]


def test_aligning_keeps_the_edits_the_matches_across_and_the_omissions(case):
    (case.sections / "s4.txt").write_text("lost")
    series = opened(case.sections, case.folder / "matches.json")
    homes.move_to(series, case.folder / "results")
    project = series.project(2)
    project = edits.set_excluded(project, np.array([0]), excluded=True)
    series.keep(2, nm.solve(project), State.ACCEPTED)
    run(series)
    out = results.align_series(series, Aligning(), workers=0, backend="auto", progress=silent)
    report, specs = (json.loads((out / name).read_text()) for name in ("report.json", "tiles.json"))
    assert len(specs) == 35 and project.tiles.ids[0] not in {spec["tileId"] for spec in specs}
    del case.truth[project.tiles.ids[0]]
    assert report["unmatched_sections"] == [] and case.error(out) < 1.5
    assert not report["trusted"] and "s4.txt" in " ".join(report["warnings"])
    report = align_in_order(Engine(Store(out)), "3:0")
    assert not report["trusted"] and "s4.txt" in " ".join(report["warnings"])
    results.align_series(series, Aligning(), workers=0, backend="auto", progress=silent)
    assert [section.input_z for section in read_volume(out).sections] == [3, 2, 1, 0]


def test_sections_of_a_stack_go_back_to_another(case):
    with RenderServer() as server:
        source = server.add_stack("raw", case.folder / "tiles.json")
        project = nm.load(source, case.folder / "matches.json")
        series = homes.series_of_project(project, silent)
        series.keep(3, nm.solve(series.project(3)), State.ACCEPTED)
        with pytest.raises(MontageError, match="source stack"):
            results.send_sections(series, source, silent, overwrite=True)
        results.send_sections(series, server.stack_url("solved"), silent, overwrite=False)
        back = nm.load(server.stack_url("solved"))
    saved = nm.load(series.path(3))
    rows = [back.tiles.row_of[name] for name in saved.tiles.ids]
    assert len(back.tiles) == 9
    assert np.allclose(back.stage.coefficients[rows], saved.solution.transforms.coefficients)


def test_the_first_sound_section_gives_all_its_lens(tmp_path):
    stack = RawStack(tmp_path / "in", (BENT,) * 2)
    series = opened(stack.folder)
    run(series)
    made = [nm.load(series.path(k)) for k in range(2)]
    assert [each.provenance.correction.lens for each in made] == ["estimated", "given"]
    points = np.array([[0.0, 0], [100, 300]])
    assert np.array_equal(*(each.tiles.lens(0).correction(points) for each in made))
    assert all(row.verdict == "Ready" and row.worst_seam_px < 1 for row in series_rows(series))


def test_workers_are_stopped_by_cancel_and_the_next_run_ends_the_work(series):
    done = []

    def progress(step, share):
        if step.startswith("Stitched"):
            raise Cancelled

    with pytest.raises(Cancelled):
        run(series, done.append, workers=1, progress=progress)
    assert len(done) < 4 and "failed" not in states(series)
    run(series)
    assert states(series) == ["stitched"] * 4


def test_a_project_that_the_record_has_lost_is_set_aside_and_goes_with_the_series(case, series):
    series.keep(0, edits.with_settings(series.project(0), lam=77.0), State.EDITED)
    series.update(lambda record: replace(record, sections=()))
    series.keep_result(0, "No match was found.")
    homes.move_to(series, case.folder / "results")
    homes.move_to(series, series.folder)
    assert nm.load(case.folder / "results/set-aside/0-1.montage").settings.lam == 77


def test_format_1_is_read_and_a_newer_or_damaged_one_is_refused(tmp_path):
    path = Path(shutil.copy(FIXTURE, tmp_path / "series.json"))
    record = read_record(tmp_path)
    assert [entry.state for entry in record.sections] == [
        "accepted",
        "failed",
        "edited",
        "stitched",
    ]
    assert record.recipe.solver.model == "similarity" and record.inputs["tiles"][0] == "../in"
    path.write_text(FIXTURE.read_text(), encoding="utf-16")
    assert series_folder(path) == tmp_path and read_record(tmp_path) == record
    for old, new, message in (
        ('"version": 1', '"version": 2', "newer"),
        ("edited", "", "damaged"),
        ('"state": "edited"', '"State": "edited"', r"sections\[2\].State` is unknown"),
    ):
        path.write_text(FIXTURE.read_text().replace(old, new))
        with pytest.raises(MontageError, match=message):
            Series(tmp_path, None, silent)


def test_options_carry_over_between_single_sections_but_not_to_a_project(tmp_path):
    def after(before, path):
        return opening.opened(Wanted(tiles=path), None, None, silent, before)

    images = Path("sample_data/section/images")
    before = edits.with_settings(nm.load(images, overlap=15), lam=50.0, correct="lens")
    alike, other = after(before, images), after(before, Path("sample_data/raw/tiles.json"))
    assert (alike.settings, alike.provenance.reading.overlap) == (before.settings, 15)
    assert (other.settings, other.provenance.reading.overlap) == (before.settings, 10)
    assert other.provenance.notes[-1] == "Kept from the section before: λ, Correct distortion."
    assert after(replace(before, pinned_lam=50.0), images).settings.lam is None
    nm.save(nm.load(images), tmp_path / "own.montage")
    assert after(before, tmp_path / "own.montage").settings == nm.Settings()
