"""Folders of images: what their names tell, and what is left out."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile

import napari_montage as nm
from napari_montage.core.records.ledger import unasked
from napari_montage.workflow.inputs.options import recipe_of, with_recipe
from tests.helpers import imaged, solved

SQUARE = [(0, 0), (1, 0), (0, 1), (1, 1)]


def fill(folder, names):
    for name in names:
        tifffile.imwrite(folder / name, np.ones((10, 20), np.uint8))


def cells(project):
    places = (project.stage.coefficients[:, 0] / (18, 9)).round().tolist()
    return dict(zip(project.tiles.ids, map(tuple, places), strict=True))


@pytest.mark.parametrize(
    "names",
    [
        ["x-920_y0", "x0_y0", "x-920_y460", "x0_y460"],
        ["x-920_y-460", "x0_y-460", "x-920_y0", "x0_y0"],
        ["x-1840_y0", "x-920_y0", "x-1840_y460", "x-920_y460"],
        ["x-1_y-1", "x+1_y-1", "x-1_y+1", "x+1_y+1"],
        ["x_-9_y_-4", "x_0_y_-4", "x_-9_y_0", "x_0_y_0"],
        ["x--9_y--4", "x-0_y--4", "x--9_y-0", "x-0_y-0"],
        ["x-92.5_y-4.25", "x10.0_y-4.25", "x-92.5_y40.5", "x10.0_y40.5"],
        ["tile_-1_-1", "tile_-1_0", "tile_0_-1", "tile_0_0"],
        ["tile-x0-y0", "tile-x1-y0", "tile-x0-y1", "tile-x1-y1"],
        ["tile-x-1-y-1", "tile-x-2-y-1", "tile-x-1-y-2", "tile-x-2-y-2"],
        ["tile-1-1", "tile-1-2", "tile-2-1", "tile-2-2"],
        ["t1_r0_c0_ch00", "t2_r0_c1_ch00", "t3_r1_c0_ch00", "t4_r1_c1_ch00"],
        ["x0_y0_z2510", "x9_y0_z2493", "x0_y4_z2521", "x9_y4_z2488"],
        ["c1_r0_c0", "c1_r0_c1", "c1_r1_c0", "c1_r1_c1"],
    ],
    ids=lambda names: names[0],
)
def test_signs_are_told_from_separators(tmp_path, names):
    fill(tmp_path, [f"{name}.tif" for name in names])
    project = nm.load(tmp_path)
    assert cells(project) == dict(zip(names, SQUARE, strict=True))
    assert not project.provenance.omissions and not project.tiles.z.any()


@pytest.mark.parametrize("order", ["raster", "snake", "column-snake"])
@pytest.mark.parametrize("missing", [[7], [1], [2, 9, 10], [5, 6, 7, 8]])
def test_a_missing_number_leaves_a_named_hole(tmp_path, order, missing):
    fill(tmp_path, [f"sem_{k:03}.tif" for k in range(1, 17)])
    wanted = cells(nm.load(tmp_path, columns=4, order=order))
    for k in missing:
        (tmp_path / f"sem_{k:03}.tif").unlink()
        del wanted[f"sem_{k:03}"]
    project = nm.load(tmp_path, columns=4, order=order)
    assert cells(project) == wanted
    (note,) = project.provenance.notes
    assert f"sem_{missing[0]:03}.tif" in note and f"{len(missing)} hole" in note


def test_a_hole_among_rows_and_columns_and_its_note_follow_the_options(tmp_path):
    fill(tmp_path, [f"r{r}_c{c}.tif" for r in range(3) for c in range(3) if (r, c) != (1, 0)])
    by_name, by_count = nm.load(tmp_path), nm.load(tmp_path, columns=3)
    assert cells(by_count) == cells(by_name)
    assert "(1, 0)" in by_count.provenance.notes[0]
    recipe = recipe_of(by_count)
    plain = replace(recipe, reading=replace(recipe.reading, columns=0))
    assert with_recipe(by_count, plain).provenance.notes == ()


@pytest.mark.parametrize(
    "numbers", [(1, 2, 4, 5), (10, 20, 30, 40), (120301, 120344, 120359, 120420)]
)
def test_numbers_that_skip_and_still_fill_the_grid_leave_no_hole(tmp_path, numbers):
    fill(tmp_path, [f"sem_{k}.tif" for k in numbers])
    assert list(cells(nm.load(tmp_path, columns=2)).values()) == SQUARE


@pytest.mark.parametrize("columns", [0, 2])
@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("scan{n}_r{r}_c{c}", "3 images of each place"),
        ("r{r}_c{c}_{word}", "several channels"),
    ],
)
def test_names_that_repeat_each_place_without_a_plain_cause_are_refused(
    tmp_path, pattern, cause, columns
):
    fill(
        tmp_path,
        [
            pattern.format(n=n, k=k, r=r, c=c, word=word) + ".tif"
            for n, word in enumerate(["left", "middle", "right"], 1)
            for k, (c, r) in enumerate(SQUARE)
        ],
    )
    with pytest.raises(nm.MontageError, match=f"the names give {cause}.*folder of their own"):
        nm.load(tmp_path, columns=columns)


@pytest.mark.parametrize("names", [["t1", "t2", "t3", "t4"], ["A1", "A2", "B1", "B2"]])
def test_letters_that_count_tiles_or_rows(tmp_path, names):
    fill(tmp_path, [f"{name}.tif" for name in names])
    assert cells(nm.load(tmp_path, columns=2)) == dict(zip(names, SQUARE, strict=True))


def test_images_that_are_no_tiles_are_counted_and_spared(tmp_path):
    others = ["r0_c1_again.tif", "r0_c0.jpg", "r2_c0.dm4"]
    fill(tmp_path, ["r0_c0.tif", "r0_c1.tif", "r1_c0.tif", "r1_c1.tiff", *others])
    project = nm.load(tmp_path)
    assert list(cells(project).values()) == SQUARE
    assert [(o.kind, o.names, o.asked) for o in project.provenance.omissions] == [
        ("file", (name,), False) for name in others
    ]
    assert project.provenance.other_inputs == tuple(str(tmp_path / name) for name in others)


def test_our_own_mosaics_among_the_tiles_are_a_note(tmp_path):
    project = solved(imaged(tmp_path, 1, 2, size=(128, 128))[0])
    for name in ("m1.png", "m2.png", "m3.png", "mosaic.ome.tif"):
        nm.render(project, tmp_path / name)
    again = nm.load(tmp_path)
    assert again.tiles.ids == project.tiles.ids
    assert "4 earlier exports" in again.provenance.notes[0]
    assert not unasked(again.provenance.omissions) and not again.provenance.other_inputs


@pytest.mark.parametrize(
    "names", [["sem_1", "sem_2", "sem_10", "sem_11"], ["a1z3", "k1q4", "m2b3", "x2c4"]]
)
def test_names_that_tell_no_grid_lie_side_by_side_until_columns_are_given(tmp_path, names):
    fill(tmp_path, [f"{name}.tif" for name in names])
    project = nm.load(tmp_path)
    assert (project.provenance.layout, project.tiles.ids) == ("unknown", tuple(names))
    assert project.stage.coefficients[:, 0].tolist() == [[0, 0], [20, 0], [0, 10], [20, 10]]
    recipe = recipe_of(project)
    gridded = with_recipe(project, replace(recipe, reading=replace(recipe.reading, columns=2)))
    assert gridded.provenance.layout == "given" and list(cells(gridded).values()) == SQUARE
    assert with_recipe(gridded, recipe).provenance.layout == "unknown"


@pytest.mark.parametrize("places", [[(0, 0), (1, 0)], [(0, 0), (0, 1)], SQUARE])
def test_names_of_maps_give_even_one_row_and_its_sections(tmp_path, places):
    names = {
        f"Sc1Tile_{r + 1:03}-{c + 1:03}-{n:06}_0-000.s{z:04}_e00": (z, (c, r))
        for z in (3, 4)
        for n, (c, r) in enumerate(places)
    }
    fill(tmp_path, [f"{name}.tif" for name in names])
    project = nm.load(tmp_path)
    assert project.provenance.layout == "given"
    found = zip(project.tiles.z, cells(project).items(), strict=True)
    assert {name: (z, cell) for z, (name, cell) in found} == names
