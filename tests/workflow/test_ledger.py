"""Whatever is left out is named, and speaks against the result unless it was asked for."""

import os
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.core.records.ledger import Omission
from napari_montage.core.records.matches import Status
from napari_montage.core.records.settings import Reading
from napari_montage.formats.project.settings_file import read_settings
from napari_montage.simulate.section import write_image
from napari_montage.simulate.tissue import tissue
from napari_montage.workflow.omissions import with_omissions
from napari_montage.workflow.session import edits
from tests.helpers import imaged, in_sections, pair_rows, section, solved, touching, write_inputs

SMALL = {"size": (256, 256), "overlap": 0.25}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(line.split()), "".join(capsys.readouterr()))


def test_every_match_is_used_or_accounted_for():
    project, _ = section()
    project = edits.set_status(project, pair_rows(project, "r0_c0", "r0_c1")[:2], Status.REJECTED)
    project = edits.set_excluded(project, np.array([8]), excluded=True)
    report = nm.report(solved(project, max_matches=8))
    unused = [each["number"] for each in report["omissions"] if each["kind"] == "match"]
    assert unused == [2, 24, 38]
    assert sum(unused) + report["used_matches"] == report["matches"]
    assert report["omissions"][0]["names"] == ["r2_c2"]
    assert report["trusted"]


def test_an_omission_is_a_doubt_until_its_tile_is_excluded():
    lost = Omission(kind="mask", number=1, text="The mask is lost.", names=("r2_c2",))
    project = with_omissions(section()[0], lost)
    assert nm.report(solved(project))["warnings"] == ["The mask is lost."]
    report = nm.report(solved(edits.set_excluded(project, np.array([8]), excluded=True)))
    assert report["trusted"]
    assert "The mask is lost." in report["notes"]


@pytest.mark.parametrize("inputs", ["tiles.json matches.json", "tiles.json", "p.montage"])
@pytest.mark.parametrize("spoil", [os.remove, lambda path: os.truncate(path, 200)])
def test_a_mosaic_that_lacks_a_tile_is_untrusted(run, inputs, spoil):
    project, _ = imaged(Path("images"), 1, 3, **SMALL)
    write_inputs(project, Path())
    nm.save(nm.solve(project), "p.montage")
    assert "Do not trust" not in run(f"render {inputs} -o m.png")[1]
    spoil("images/r0_c2.png")
    code, text = run(f"render {inputs} -o m.png")
    assert code == 0
    assert "r0_c2.png" in text
    assert text.splitlines()[-1] == "Do not trust this result as it is: 1 tile could not be drawn."
    assert nm.render(nm.load(*inputs.split()), "m.png")[-1].startswith("Do not trust")


@pytest.mark.parametrize("flags", ["--overlap 0", "--overlap 0 --no-stitch"])
def test_abutting_tiles_are_laid_side_by_side(run, flags):
    scene = tissue((512, 768), np.random.default_rng(0)).clip(1).astype(np.uint8)
    for row, column in np.ndindex(2, 3):
        part = scene[256 * row :, 256 * column :][:256, :256]
        write_image(Path(f"tiles/r{row}_c{column}.png"), part)
    code, text = run(f"render tiles -o m.png {flags}")
    assert code == 0
    assert "No seam is matched or checked" in text
    assert_array_equal(cv2.imread("m.png", cv2.IMREAD_UNCHANGED), scene)
    assert "--no-stitch" in run("solve tiles -o out.json --overlap 0")[1]


def test_finding_matches_keeps_those_that_it_cannot_find(tmp_path):
    project = in_sections(imaged(tmp_path, 2, 3, **SMALL)[0], [0, 0, 0, 1, 1, 1])
    images = (replace(project.tiles.images[0], found=False), *project.tiles.images[1:])
    project = replace(project, tiles=replace(project.tiles, images=images))
    found = nm.find_matches(project)
    for pair, stays in [("r0_c1 r1_c1", True), ("r0_c0 r0_c1", True), ("r1_c0 r1_c1", False)]:
        old, new = (each.matches.p[pair_rows(each, *pair.split())] for each in (project, found))
        assert len(new) > 3
        assert np.array_equal(old, new) == stays


def test_a_replaced_image_is_matched_anew_and_later_rejections_stand(tmp_path):
    project, _ = imaged(tmp_path, 2, 2, **SMALL)
    os.link(tmp_path / "r0_c0.png", tmp_path / "again.png")
    project = nm.solve(
        nm.find_matches(edits.replace_image(project, 0, str(tmp_path / "again.png")))
    )
    assert project.solution.used[touching(project, "r0_c0")].mean() > 0.9
    assert nm.report(project)["trusted"]
    project = edits.set_status(project, pair_rows(project, "r0_c0", "r0_c1"), Status.REJECTED)
    project = nm.find_matches(project)
    assert (project.matches.status[pair_rows(project, "r0_c0", "r0_c1")] == Status.REJECTED).all()


def test_matches_found_under_other_stage_axes_fit_when_they_are_read_again(run):
    imaged(Path("made"), 2, 2, **SMALL)
    Path("tiles").mkdir()
    for row, column in np.ndindex(2, 2):
        os.rename(f"made/r{row}_c{column}.png", f"tiles/r{1 - row}_c{column}.png")
    assert run("match tiles --overlap 25 -o matches.json")[0] == 0
    report = nm.report(nm.solve(nm.load("tiles", "matches.json", overlap=25)))
    assert (report["stage_axes"], report["warnings"]) == ("flip-y", [])


def test_options_are_coerced_on_entry_and_survive_saving(tmp_path):
    given = {"min_matches": 3.0, "max_matches": np.int64(9), "lam": np.float32(8), "filter": 0}
    nm.save(solved(section()[0], **given), tmp_path / "p.montage")
    settings = nm.load(tmp_path / "p.montage").settings
    assert settings == nm.Settings(min_matches=3, max_matches=9, lam=8.0, filter=False)
    assert type(nm.Settings(min_matches=3.0).min_matches) is int
    assert Reading(crop=np.array([1.0, 2, 3, 4])).crop == (1, 2, 3, 4)


def test_lambda_may_be_spelled_auto(tmp_path):
    path = tmp_path / "settings.json"
    path.write_text('{"format": "napari-montage settings", "solver": {"lam": "auto"}}')
    assert nm.Settings(lam="auto") == read_settings(path).solver == nm.Settings()


@pytest.mark.parametrize(
    "given", [{"min_matches": 2.5}, {"min_matches": "3"}, {"lam": "big"}, {"filter": "no"}]
)
def test_an_option_of_the_wrong_kind_is_refused_by_name(given):
    with pytest.raises(nm.MontageError, match=f"^{next(iter(given))}"):
        nm.Settings(**given)
