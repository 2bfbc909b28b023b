"""The programs that write a file for each section, and IMOD's piece lists."""

import re
import shutil

import mrcfile
import numpy as np
import pytest

import napari_montage as nm
from tests.formats.microscopes.acquisitions import atlas, fastem, imod, multisem, worst_error, write


def left_out(project):
    return {each.names: each.asked for each in project.provenance.omissions}


def edit(file, pattern, replacement, count=0):
    write(file, re.sub(pattern, replacement, file.read_text(encoding="utf-8"), count=count))


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("degrees", [0, 90, 180, 237.5])
def test_atlas_is_turned_into_the_axes_of_its_images(tmp_path, degrees, rows):
    made = atlas(tmp_path, degrees, rows=rows)
    project = nm.load(made.files[0])
    assert worst_error(project, made, project.stage, "planned") < 1e-6


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [
        (r"<TargetStage.*", ""),
        (r"<(Target)?Stage.*", ""),
        (r'<PixelSize unit="nm">8.0</PixelSize>', ""),
        (r'"nm">8.0', '"µm">0.008'),
        (r"(>-?\d+)\.(\d+<)", r"\1,\2"),
    ],
    ids=["no target", "no stage", "no pixel size", "other unit", "decimal commas"],
)
def test_atlas_needs_only_one_of_what_it_says_twice(tmp_path, pattern, replacement):
    made = atlas(tmp_path)
    edit(made.files[0], pattern, replacement)
    project = nm.load(made.files[0])
    assert project.tiles.imaging.pixel_size_nm == pytest.approx(8)
    assert worst_error(project, made, project.stage, "planned") < 1e-6


def test_atlas_names_the_tile_of_a_bad_number(tmp_path):
    file = atlas(tmp_path).files[0]
    edit(file, r"<TargetStageX>[^<]*", "<TargetStageX>NaN", 1)
    with pytest.raises(nm.MontageError, match="tile 1: TargetStageX 'NaN' is not"):
        nm.load(file)


def test_atlas_tells_retakes_from_tiles_that_it_does_not_list(tmp_path):
    file = atlas(tmp_path).files[0]
    names = "Tile_r1-c1_S_004_12.tif", "Tile_r3-c1_S_004_1704.tif"
    for name in names:
        shutil.copy(file.with_name("Tile_r1-c1_S_004_1704.tif"), file.with_name(name))
    assert left_out(nm.load(file)) == {names[:1]: True, names[1:]: False}


def test_multisem_has_beams_and_keeps_the_later_take_wherever_it_is_listed(tmp_path):
    made = multisem(tmp_path)
    file, earlier = made.files[0], "001_000001_002_2023-12-31T2359000000"
    extra = f"000001\\{earlier}.bmp\t0\t0\t0\nfocus\\{earlier}.bmp\t0\t0\t0\n"
    write(file, file.read_text() + extra)
    project = nm.load(file)
    assert project.tiles.cameras == ("beam 1", "beam 2", "beam 3") * 2
    assert worst_error(project, made, project.stage, "planned") < 1e-6
    assert left_out(project) == {
        (earlier,): True,
        (f"focus\\{earlier}.bmp",): True,
        ("full_thumbnail_coordinates.txt",): True,
    }


def test_multisem_does_not_shift_a_line_that_lacks_a_number(tmp_path):
    file = multisem(tmp_path).files[0]
    edit(file, r"bmp\t[^\t]*", "bmp\t", 1)
    with pytest.raises(nm.MontageError, match="line 2: .*lack a number"):
        nm.load(file)


def test_multisem_opens_one_field_and_never_the_thumbnails(tmp_path):
    file = multisem(tmp_path).files[0]
    assert nm.load(file.parent / "000002/image_coordinates.txt").tiles.z.tolist() == [5] * 3
    thumbnails = file.with_name("full_thumbnail_coordinates.txt")
    assert nm.load(thumbnails).tiles.ids == nm.load(file).tiles.ids
    file.unlink()
    with pytest.raises(nm.MontageError, match="lists thumbnails"):
        nm.load(thumbnails)


def test_fastem_names_corrected_copies_and_unlisted_fields(tmp_path):
    file = fastem(tmp_path / "raw").files[0]
    shutil.copytree(file.parent, tmp_path / "corrected")
    corrected = file.parent / "corrected"
    shutil.move(tmp_path / "corrected", corrected)
    edit(file, r"001_002_0.*\n", "")
    project = nm.load(file.with_name("mega_field_meta_data.yaml"))
    assert left_out(project) == {("001_002_0.tiff",): False, ("corrected",): True}
    for copies in (nm.load(file, images=corrected), nm.load(corrected / "positions.txt")):
        assert copies.tiles.ids[0] == project.tiles.ids[0] == "S004_000_000_0"
        assert copies.tiles.images[0].path == str(corrected / "000_000_0.tiff")


def test_fastems_metadata_build_no_objects(tmp_path):
    metadata = fastem(tmp_path, positions=False).files[0]
    write(metadata, "a: 1\npixel_size: !!python/object/apply:float ['4']\n")
    with pytest.raises(nm.MontageError, match="line 2: this is not plain YAML"):
        nm.load(metadata)


def test_mist_goes_by_keys(tmp_path):
    text = "position: (-3.5, 2e1); file: a b.tif;\ngrid: (1, 0); file: c.tif; position: (90,0)\n"
    write(tmp_path / "vector.txt", text)
    project = nm.load(tmp_path / "vector.txt")
    assert project.tiles.ids == ("a b", "c")
    assert project.stage.coefficients[:, 0].tolist() == [[-3.5, 20], [90, 0]]


@pytest.mark.parametrize("name", ["cell.pl", "CELL.PL", "cell.st.pl", "pieces.pl"])
def test_a_piece_list_finds_the_raw_stack_among_imods_files(tmp_path, name):
    made = imod(tmp_path)
    mrcfile.write(tmp_path / "cell.ali", np.zeros((2, 8, 8), np.int8))
    project = nm.load(made.files[0].rename(tmp_path / name))
    assert worst_error(project, made, project.stage, "planned") == 0


def test_a_piece_list_without_a_stack_asks_for_it(tmp_path):
    write(tmp_path / "cell.pl", "0 0 0\n90 0 0\n")
    with pytest.raises(nm.MontageError, match=r"cell\.pl: .*as cell\.st"):
        nm.load(tmp_path / "cell.pl")
