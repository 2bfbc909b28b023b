import csv
import json
import shutil
from dataclasses import replace

import pytest

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.core.records.tile_images import TileImage
from tests.helpers import imaged, keeping, section, touching, write_inputs


def run(*arguments):
    return main([str(argument) for argument in arguments])


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def tiles(tmp_path):
    """Six tiles, of which the last has a formula for an id and a copy for an image."""
    project, _ = imaged(tmp_path, 2, 3, size=(256, 256), overlap=0.25)
    shutil.copy(project.tiles.images[0].path, project.tiles.images[5].path)
    path, _ = write_inputs(project, tmp_path)
    path.write_text(path.read_text().replace('"r1_c2"', '"=1+1"'))
    return path


def test_solve_and_check_list_what_to_image_again(tiles, tmp_path):
    table, report, out = (tmp_path / name for name in ("again.csv", "report.json", "out.json"))
    assert run("solve", tiles, "-o", out, "--retake", table, "--report", report) == 0
    (row,), (entry,) = rows_of(table), json.loads(report.read_text())["retake"]
    assert (row["tile"], row["cause"], row["stage_x_um"]) == ("'=1+1", "duplicated tile", "")
    assert (entry["tile"], entry["image"]) == ("=1+1", row["image"])
    assert float(row["stage_x_px"]) == nm.load(tiles).stage.coefficients[5, 0, 0].round(2)

    assert run("check", out, "--retake", table) == 0  # It replaces its own list.
    assert [(row["tile"], row["cause"]) for row in rows_of(table)] == [("'=1+1", "duplicated tile")]


def test_a_table_of_the_user_is_not_replaced(tiles, tmp_path):
    (table := tmp_path / "mine.csv").write_text("tile,note\n")
    assert run("solve", tiles, "-o", tmp_path / "out.json", "--retake", table) != 0
    assert table.read_text() == "tile,note\n"


def test_the_report_lists_islands_that_another_row_has_taken_in():
    project, _ = section(1, 6)
    images = tuple(TileImage(path=name, found=name != "r0_c2") for name in project.tiles.ids)
    project = replace(project, tiles=replace(project.tiles, images=images))
    report = nm.report(nm.solve(keeping(project, ~touching(project, "r0_c2"))))
    assert report["islands"] == [["r0_c0", "r0_c1"]]
    assert "island" not in [each["kind"] for each in report["problems"]]
