"""What is made in memory, and is in no record of a tile file, survives a project file."""

import io
import json
import zipfile
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.core.geometry.lenses import Blend, Lens, Polynomial, ThinPlateSpline
from napari_montage.core.geometry.local_warps import (
    AffineField,
    DisplacementGrid,
    MovingLeastSquares,
)
from napari_montage.core.geometry.warp_kinds import WARP_KINDS, same_warp
from napari_montage.core.records.tile_images import HeldArray, TileImage
from napari_montage.formats.project.project_file import project_bytes
from tests.helpers import FIXTURES, corners, section

SAME = np.eye(3, 2, -1)
POINTS = np.array([[10.0, 20.0], [400.0, 30.0], [250.0, 480.0]])


def mild_warps():
    """One of every kind, none of which moves a point of a tile by more than a few pixels."""
    polynomial = Polynomial(np.vstack([SAME, [[2e-6, 0], [0, 1e-6], [0, -3e-6]]]))
    spline = ThinPlateSpline(
        affine=Polynomial(SAME + 1e-3), landmarks=POINTS, weights=np.eye(3, 2) * 1e-7
    )
    affines = np.broadcast_to(SAME[..., None, None], (3, 2, 2, 3)) + 1e-4
    shifts = np.arange(12.0).reshape(2, 3, 2) / 20
    return {
        "polynomial": polynomial,
        "thin_plate_spline": spline,
        "blend": Blend(a=Lens(steps=(polynomial,)), b=spline, share=0.25),
        "affine_field": AffineField(
            corner=np.zeros(2), cell=np.array([200.0, 300.0]), affines=affines, order=1
        ),
        "moving_least_squares": MovingLeastSquares(
            model="rigid", alpha=1.0, sources=POINTS, targets=POINTS + 0.5, weights=np.ones(3)
        ),
        "displacement_grid": DisplacementGrid(
            corner=np.zeros(2), spacing=np.array([256.0, 512.0]), shifts=shifts
        ),
        "lens": Lens(
            steps=(polynomial,),
            unknown=("Unheard",),
            after_label=Lens(),
            after_render=Lens(steps=(polynomial,)),
        ),
    }


def with_tiles(project=None, **changes):
    project = project or section(1, 3)[0]
    return replace(project, tiles=replace(project.tiles, **changes))


def warped():
    warps = mild_warps()
    return with_tiles(
        lenses=(Lens(), Lens(steps=tuple(warps.values()))),
        lens_index=np.array([1, 0, 1]),
        elastic=(None, warps["displacement_grid"], None),
        section_fields=(warps["thin_plate_spline"],),
        section_field_index=np.array([0, -1, 0]),
    )


def reopened(project, folder):
    nm.save(project, folder / "p.montage")
    return nm.load(folder / "p.montage")


@pytest.mark.parametrize("kind", WARP_KINDS)
def test_a_lens_of_any_kind_survives(tmp_path, kind):
    lens = Lens(steps=(mild_warps()[kind],), unknown=("Other",), after_label=Lens())
    again = reopened(with_tiles(lenses=(lens,)), tmp_path).tiles.lens(2)
    assert same_warp(again, lens)
    assert_array_equal(again(POINTS), lens(POINTS))


def test_elastic_fields_and_section_fields_survive(tmp_path):
    tiles, again = warped().tiles, reopened(warped(), tmp_path).tiles
    for name in ("lenses", "lens_index", "elastic", "section_fields", "section_field_index"):
        assert same_warp(getattr(again, name), getattr(tiles, name)), name
    assert_array_equal(again.corners, tiles.corners)


def test_the_lens_is_not_taken_from_the_records(tmp_path):
    project = with_tiles(nm.load(FIXTURES / "format-1.montage"), lenses=(Lens(),))
    assert not reopened(project, tmp_path).tiles.lens(0)


def test_a_spline_that_many_lenses_begin_with_is_stored_once(tmp_path):
    def lens(shift):
        landmarks = np.arange(200.0).reshape(100, 2)
        spline = ThinPlateSpline(
            affine=Polynomial(SAME), landmarks=landmarks, weights=landmarks * 1e-12
        )
        return Lens(steps=(spline, Polynomial(SAME + [[shift, 0], [0, 0], [0, 0]])))

    project = with_tiles(lenses=(lens(1), lens(2), lens(3)), lens_index=np.arange(3))
    assert same_warp(reopened(project, tmp_path).tiles.lenses, project.tiles.lenses)
    with np.load(tmp_path / "p.montage") as archive:
        assert len(archive["warps/numbers"]) == 6 + 200 + 200 + 3 * 6


def test_a_warp_that_is_only_a_function_is_refused(tmp_path):
    with pytest.raises(nm.MontageError, match=r"p\.montage: cannot be written: a warp .* function"):
        reopened(with_tiles(lenses=(Lens(steps=(lambda points: points,)),)), tmp_path)
    assert not list(tmp_path.iterdir())


def test_arrays_limits_and_channels_survive(tmp_path):
    colour, floats = np.arange(60, dtype=np.uint16).reshape(4, 5, 3), np.array([[0.5, np.nan]])
    mask = HeldArray(values=np.eye(4, dtype=bool))
    images = (
        TileImage(found=True, array=HeldArray(values=colour), channel=0, mask_array=mask),
        TileImage(found=True, array=HeldArray(values=da.from_array(floats)), limits=(0.0, 2.5)),
        TileImage(path="lost.tif", channel=2, mask_array=mask),
    )
    again = reopened(with_tiles(images=images), tmp_path).tiles.images
    for old, new in zip(images, again, strict=True):
        assert replace(new, array=old.array, mask_array=old.mask_array) == old
    assert_array_equal(again[0].array.values, colour, strict=True)
    assert_array_equal(again[1].array.values, floats, strict=True)
    assert_array_equal(again[0].mask_array.values, mask.values, strict=True)
    assert again[2].mask_array is again[0].mask_array
    assert again[2].array is None and again[1].mask_array is None


def test_too_many_pixels_are_refused_before_they_are_read(tmp_path):
    huge = HeldArray(values=np.broadcast_to(np.uint8(0), (2**16, 2**16)))
    with pytest.raises(nm.MontageError, match=r"p\.montage.*take 4\.0 GB.*at most 2 GB"):
        reopened(with_tiles(images=(TileImage(found=True, array=huge),) * 3), tmp_path)
    assert not list(tmp_path.iterdir())


def test_equal_projects_give_equal_bytes(tmp_path):
    data = project_bytes(warped(), tmp_path)
    assert project_bytes(reopened(warped(), tmp_path), tmp_path) == data
    assert (tmp_path / "p.montage").read_bytes() == data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        assert {member.date_time[0] for member in archive.infolist()} == {1980}


def doubling(depth):
    return [{"kind": "lens", "steps": [{"warp": row}] * 2} for row in range(depth)]


@pytest.mark.parametrize(
    "entries",
    [
        [{"kind": "unheard"}],
        [{"kind": "lens", "steps": [{"warp": 1}]}],
        [{"kind": "lens", "steps": ["text"]}],
        [{"kind": "lens", "after_label": 3}],
        [{"kind": "polynomial", "coefficients": {"start": 10**6, "shape": [3, 2]}}],
        [{"kind": "polynomial", "coefficients": {"start": 0, "shape": [3, 3]}}],
        doubling(40),
    ],
    ids=["kind", "loop", "step", "tail", "numbers", "shape", "endless"],
)
def test_a_damaged_warp_is_an_error(tmp_path, entries):
    with zipfile.ZipFile(io.BytesIO(project_bytes(warped(), tmp_path))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["project.json"])
    document["warps"] = [{"kind": "lens"}, *entries]
    document["tiles"] |= {"lenses": [0, 0], "elastic": [], "section_fields": []}
    with zipfile.ZipFile(tmp_path / "p.montage", "w") as archive:
        for name, data in (members | {"project.json": json.dumps(document)}).items():
            archive.writestr(name, data)
    with pytest.raises(nm.MontageError, match=r"p\.montage: the project is damaged"):
        nm.load(tmp_path / "p.montage")


def test_format_2_opens_whole():
    project, warps = nm.load(FIXTURES / "format-2.montage"), mild_warps()
    tiles, controls, ids = project.tiles, project.controls, np.array(project.tiles.ids)
    assert project.settings == nm.Settings(model="polynomial2", lam=5000.0, max_matches=10)
    marks = (controls.frozen, controls.placed, controls.excluded, controls.stiffness == 10)
    assert [ids[mask].tolist() for mask in marks] == [["r1_c1"], ["r2_c2"], ["r0_c2"], ["r0_c0"]]
    assert np.bincount(project.matches.status).tolist() == [141, 3, 1]

    assert tiles.lens_index.tolist() == [0] * 8 + [1]
    assert tiles.lens(0)(np.array([[100.0, 100.0]])).tolist() == [[101, 99]]
    kinds = ("blend", "affine_field", "moving_least_squares", "displacement_grid", "lens")
    assert same_warp(tiles.lens(8).steps, [warps[kind] for kind in kinds])
    assert same_warp(tiles.elastic, [None, warps["displacement_grid"], *[None] * 7])
    assert same_warp(tiles.section_fields, [warps["thin_plate_spline"]])
    assert tiles.section_field_index.tolist() == [0] * 9

    assert tiles.images[0] == TileImage(
        path="images/r0_c0.tif", mask="masks/r0_c0.png", limits=(10.0, 200.0), channel=1
    )
    assert tiles.images[1].found and tiles.images[1].channel == 0
    assert_array_equal(tiles.images[1].array.values, np.arange(32).reshape(4, 4, 2))
    assert_array_equal(tiles.images[1].mask_array.values, np.tri(4))
    assert_allclose(corners(nm.solve(project)), corners(project), atol=1e-5)


def test_format_3_opens_whole():
    project = nm.load(FIXTURES / "format-3.montage")
    tiles, report = project.tiles, nm.report(project)
    assert tiles.ids == ("r0_c0", "r0_c1", "r1_c0", "r1_c1#1", "r1_c1#2")
    assert (set(tiles.cameras), project.winners) == ({"left"}, ("r0_c1",))
    assert tiles.images[0].shows(np.array([[35.0, 15.0], [15.0, 35.0]])).tolist() == [False, True]
    assert (report["correction"]["lens"], report["correction"]["stiffness"]) == ("estimated", 10)
    assert all(tiles.elastic) and not project.is_correction_due
    assert (len(project.seams.sites().p), len(project.looks.ids)) == (324, 5)
    assert report["seam_median_px"] == pytest.approx(0.03492, abs=1e-5)
    finest = nm.mosaic(project)[0]  # Two channels, under the brightness that was stored.
    assert (finest.shape, float(finest.mean())) == ((2, 335, 332), pytest.approx(80.19, abs=0.05))
    assert_allclose(corners(nm.solve(project)), corners(project), atol=1e-5)
