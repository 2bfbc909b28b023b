from dataclasses import replace

import cv2
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.core.errors import Cancelled, silent
from napari_montage.core.geometry.affines import IDENTITY
from napari_montage.core.geometry.lenses import Lens, Polynomial
from napari_montage.core.geometry.sampling import invert
from napari_montage.core.layout.stage_axes import reoriented
from napari_montage.core.records.matches import Matches, Status
from napari_montage.core.records.settings import AXES, Reading
from napari_montage.core.records.tile_images import Imaging, TileImage
from napari_montage.simulate.section import photograph, specimen
from napari_montage.workflow.matching import match_again, match_all
from napari_montage.workflow.session import edits
from tests.helpers import corners, problems, seam_errors, section, staged, truth_error

SMALL = {"size": (256, 256)}


def shot(folder, rows=3, columns=3, develop=lambda image, row: image, move=None, **recipe):
    """A section with images and no matches. Each image passes through ``develop``."""
    project, truth = section(rows, columns, **(SMALL | recipe))
    truth = truth if move is None else move(truth)
    rng = np.random.default_rng(1)
    scene, images = specimen(project, rng), []
    for row, size in enumerate(project.tiles.size):
        tifffile.imwrite(
            path := folder / f"{row}.tif", develop(photograph(scene, truth, row, size, rng), row)
        )
        images.append(TileImage(path=str(path), found=True))
    return replace(
        project, tiles=replace(project.tiles, images=tuple(images)), matches=Matches.none()
    ), truth


def assert_stitched(project, truth, tolerance=0.5, worst_match=1.5):
    found = nm.solve(nm.find_matches(project))
    assert abs(found.matches.gaps(truth)).max() < worst_match
    assert problems(found, "unmatched overlap") == []
    assert max(seam_errors(found, truth).values()) < tolerance
    return found


Y, X = np.indices((256, 256)) / 255 - 0.5
PATTERN = np.random.default_rng(2).normal(0, 25, (256, 256)) + np.random.default_rng(3).normal(
    0, 40, (256, 1)
)
CAMERAS = {
    "8 bits": lambda image, row: image,
    "16 bits, dim": lambda image, row: image.astype(np.uint16) * 3 + 30_000,
    "signed": lambda image, row: image.astype(np.int16) * 9 - 1500,
    "tiny floats with NaN": lambda image, row: np.where(X + Y > 0.9, np.nan, image * 1e-9).astype(
        np.float32
    ),
    "colour": lambda image, row: np.dstack([image // 2, image, image // 3]),
    "vignetting": lambda image, row: (image * (1 - 1.6 * (X**2 + Y**2)) * (1 - row / 20)).astype(
        np.uint8
    ),
    "black padding": lambda image, row: image * (abs(X + 0.04 * Y) < 0.46),
}


@pytest.mark.parametrize("camera", CAMERAS)
def test_every_kind_of_image(tmp_path, camera):
    assert_stitched(*shot(tmp_path, develop=CAMERAS[camera], stage_error_px=3.0), 0.6)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_camera_pattern_that_is_stronger_than_the_tissue(tmp_path, seed):
    """The mean of sixteen tiles keeps a quarter of their tissue, which misleads a faint patch."""

    def develop(image, row):
        return (image + PATTERN).astype(np.float32)

    project, truth = shot(tmp_path, 4, 4, develop, stage_error_px=3.0, seed=seed)
    assert_stitched(project, truth, tolerance=1, worst_match=2.5)


@pytest.mark.parametrize("shape", [(1, 5), (5, 1), (1, 2)])
def test_strips(tmp_path, shape):
    project, truth = shot(tmp_path, *shape, strain=0.0)
    assert truth_error(assert_stitched(project, truth), truth) < 0.5


@pytest.mark.parametrize(
    ("side", "overlap", "error"), [(512, 0.05, 1.5), (256, 0.07, 1.0), (256, 0.5, 6.0)]
)
def test_narrow_and_wide_overlaps(tmp_path, side, overlap, error):
    assert_stitched(
        *shot(tmp_path, size=(side, side), overlap=overlap, stage_error_px=error, turn_deg=0.1)
    )


def test_stage_errors_of_150_px(tmp_path):
    project, truth = shot(tmp_path, 2, 3, size=(900, 820), overlap=0.1)
    assert_stitched(
        staged(project, project.stage.moved(1, 150 * np.exp(2.4j * np.arange(6)))), truth
    )


@pytest.mark.parametrize(
    "degrees",
    [{4: 2.5}, {4: 12}, {4: 90}, {0: 90}, {0: 180}, dict(enumerate(range(20, 360, 40)))],
    ids=str,
)
def test_rotated_tiles(tmp_path, degrees):
    turn = np.exp(1j * np.radians([degrees.get(row, 0) for row in range(9)]))

    def about_their_centres(truth):
        return truth.moved(turn, (truth.apply_each(np.full((9, 2), 256.0)) @ (1, 1j)) * (1 - turn))

    project, truth = shot(tmp_path, size=(512, 512), overlap=0.3, move=about_their_centres)
    found = assert_stitched(project, truth)
    assert truth_error(found, truth) < 1
    assert (found.provenance.axes, nm.report(found)["trusted"]) == ("keep", True)


def test_tiles_of_unequal_size(tmp_path):
    project, truth = shot(
        tmp_path,
        2,
        2,
        size=(900, 900),
        overlap=0.4,
        develop=lambda image, row: image[: 900 - 150 * (row > 1), : 900 - 300 * (row % 2)],
    )
    size = np.array([[900.0, 900], [600, 900], [900, 750], [600, 750]])
    assert_stitched(replace(project, tiles=replace(project.tiles, size=size)), truth)


def test_masks_and_cropped_margins_get_no_match(tmp_path):
    def with_bar(image, row):
        image[-20:] = 255 * (np.random.default_rng(0).random((20, 256)) < 0.5)
        return image

    project, truth = shot(tmp_path, develop=with_bar, overlap=0.3)
    cv2.imwrite(mask := str(tmp_path / "mask.png"), (X > -0.42).astype(np.uint8))
    images = tuple(replace(image, mask=mask) for image in project.tiles.images)
    found = assert_stitched(
        replace(
            project,
            tiles=replace(project.tiles, images=images, imaging=Imaging(crop=(0, 0, 0, 20))),
        ),
        truth,
    )
    ends = np.vstack([found.matches.p, found.matches.q])
    assert ends[:, 0].min() > 20
    assert ends[:, 1].max() < 236


def test_matches_lie_after_the_lens(tmp_path):
    lens = Lens(
        steps=[Polynomial(np.array([[6, -4], [1, 0], [0, 1], [-1e-4, 0], [0, 1.2e-4], [9e-5, 0]]))]
    )
    lensed = lens(np.dstack(np.meshgrid(*[np.arange(256.0)] * 2))).astype(np.float32)

    def distorted(image, row):
        return cv2.remap(image, lensed, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)

    project, truth = shot(tmp_path, develop=distorted, overlap=0.3)
    found = assert_stitched(replace(project, tiles=replace(project.tiles, lenses=(lens,))), truth)
    raw = replace(
        found.matches,
        **{
            end: invert(lens, getattr(found.matches, end), np.full(2, 256.0), IDENTITY, 1e-3)
            for end in "pq"
        },
    )
    assert abs(raw.gaps(truth)).mean() > 10 * abs(found.matches.gaps(truth)).mean()


@pytest.mark.parametrize("pattern", [0, 1])
def test_blank_tiles_get_no_match_and_leave_two_islands(tmp_path, pattern):
    def blank_middle(image, row):
        flat = np.random.default_rng(row).normal(150, 6, image.shape)
        return ((flat if row % 5 == 2 else image) + pattern * PATTERN / 3).astype(np.float32)

    project, truth = shot(tmp_path, 3, 5, blank_middle)
    found = nm.solve(nm.find_matches(project))
    report = nm.report(found)
    assert (report["unconnected_tiles"], report["groups"]) == (["r0_c2", "r1_c2", "r2_c2"], 2)
    assert abs(corners(found) - corners(found, project.stage)).max() < 25
    assert truth_error(found, truth, np.arange(15) % 5 < 2) < 1.5


def test_nothing_but_resin_is_no_match_rather_than_a_guess(tmp_path):
    def resin(image, row):
        return cv2.GaussianBlur(
            np.random.default_rng(row).normal(150, 20, image.shape).astype(np.float32),
            (0, 0),
            1 + row % 4,
        )

    with pytest.raises(nm.MontageError, match="None of 42 overlaps could be matched"):
        nm.find_matches(shot(tmp_path, 4, 4, resin)[0])


@pytest.mark.parametrize("axes", AXES[1:])
def test_flipped_and_swapped_stage_axes_are_found_and_named(tmp_path, axes):
    project, truth = shot(tmp_path)
    found = assert_stitched(
        staged(project, reoriented(project.tiles, project.stage, axes, "keep")), truth
    )
    assert f"{axes}, found by trying seams" in nm.report(found)["notes"][0]


def test_axes_that_the_user_has_fixed_wrongly_are_no_success(tmp_path):
    project, _ = shot(tmp_path)
    project = staged(project, reoriented(project.tiles, project.stage, "flip-y", "keep"))
    project = replace(project, provenance=replace(project.provenance, reading=Reading(axes="keep")))
    assert not nm.report(nm.solve(nm.find_matches(project)))["trusted"]


@pytest.mark.parametrize(
    ("factor", "message"), [(1000, "Nothing overlaps.*wrong unit"), (1e-3, "one spot")]
)
def test_positions_in_a_wrong_unit(tmp_path, factor, message):
    project, _ = shot(tmp_path)
    at = project.stage.coefficients[:, 0] @ [1, 1j]
    project = staged(project, project.stage.moved(1, at * (factor - 1)))
    with pytest.raises(nm.MontageError, match=message):
        nm.find_matches(project)
    if factor > 1:
        with pytest.raises(nm.MontageError, match=message):
            nm.render(project, tmp_path / "giant.ome.tif")


@pytest.mark.parametrize("remedy", ["wider", "drag"])
def test_a_tile_beyond_the_search_radius_is_listed_and_can_be_mended(tmp_path, remedy):
    project, truth = shot(tmp_path, stage_error_px=2.0)
    project = staged(project, project.stage.moved(1, (np.arange(9) == 4) * (-30 - 36j)))
    project, middle = nm.solve(nm.find_matches(project, search=18)), np.array([4])
    assert nm.report(project)["unconnected_tiles"] == ["r1_c1"]
    assert problems(project, "misplaced tile") == [["r1_c1"]]
    shown = project.solution.transforms
    with pytest.raises(nm.MontageError, match="No match was found"):
        match_again(project, middle, seam=False, shown=shown, wider=False, progress=silent)
    if remedy == "drag":
        project = edits.place(project, middle, shown, 1, 25 + 30j)
        shown = project.controls.anchor
    project = nm.solve(
        match_again(
            project, middle, seam=False, shown=shown, wider=remedy == "wider", progress=silent
        )
    )
    assert max(seam_errors(project, truth).values()) < 0.5


def test_broken_images_are_named_and_the_rest_goes_on(tmp_path):
    project, _ = shot(tmp_path)
    (tmp_path / "0.tif").write_bytes((tmp_path / "0.tif").read_bytes()[:9000])
    tifffile.imwrite(tmp_path / "2.tif", np.zeros((9, 9), np.uint8))
    (tmp_path / "8.tif").unlink()
    report = nm.report(nm.solve(nm.find_matches(project)))
    assert report["unconnected_tiles"] == ["r0_c0", "r0_c2", "r2_c2"]
    notes = " ".join(report["notes"])
    assert all(
        text in notes
        for text in ("0.tif: cannot be read: it is cut short", "2.tif: the image is 9 × 9", "8.tif")
    )


def test_it_repeats_exactly_keeps_decisions_by_hand_and_can_be_cancelled(tmp_path):
    project, _ = shot(tmp_path)
    first = nm.find_matches(project)
    assert_array_equal(nm.find_matches(first).matches.q, first.matches.q)
    again = nm.find_matches(edits.set_status(first, first.matches.between(0, 1), Status.REJECTED))
    assert set(again.matches.status[again.matches.between(0, 1)]) == {Status.REJECTED}

    def cancel(step, share):
        if step == "Finding matches" and share > 0.3:
            raise Cancelled

    with pytest.raises(Cancelled):
        match_all(project, cancel)
