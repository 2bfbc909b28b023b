"""SBEMimage's runs, retakes, grids and log."""

import shutil

import pytest

import napari_montage as nm
from napari_montage.core.records.ledger import unasked
from tests.formats.microscopes.acquisitions import sbemimage, worst_error, write


def logs(base, kind):
    return sorted((base / "meta/logs").glob(f"{kind}_2*"))


def test_any_list_stands_for_all_runs_and_the_later_take_wins(tmp_path):
    made = sbemimage(tmp_path)
    first, second = logs(tmp_path, "imagelist")
    spoilt = second.read_text().splitlines()[0].split(";")
    write(first, first.read_text() + ";".join([spoilt[0], "0", "0", *spoilt[3:]]))
    write(first.with_name("imagelist_2024-01-09_000000.txt"), "")
    for file in (*logs(tmp_path, "imagelist"), logs(tmp_path, "imagelist_ov")[0]):
        project = nm.load(file)
        assert len(project.tiles) == 12
        assert worst_error(project, made, project.stage, "planned") < 0.25
        left_out = [(each.number, each.asked) for each in project.provenance.omissions]
        assert left_out == [(1, True), (2, True)]  # The first take, and the overviews.


def test_the_log_is_not_evaluated_and_its_addresses_are_not_kept(tmp_path):
    file, mark = sbemimage(tmp_path).files[0], tmp_path / "ran"
    call = f"open({str(mark)!r}, 'w')"
    for log in logs(tmp_path, "metadata"):
        text = log.read_text().replace("{'grids'", f"{{'eht': {call}, 'grids'")
        write(log, text.replace("[8.0]", "[np.float64(8.0)]"))
    project = nm.load(file)
    assert project.tiles.imaging.pixel_size_nm == 8
    nm.save(project, tmp_path / "a.montage")
    assert b"example.org" not in (tmp_path / "a.montage").read_bytes()

    write(log, text.replace("[8.0]", "[4 + 4]"))
    with pytest.raises(nm.MontageError, match=r"metadata_.*line 1: pixel_sizes '4 \+ 4' is not a"):
        nm.load(file)
    assert not mark.exists()


def test_without_metadata_the_pixel_size_is_another_runs_or_the_users(tmp_path):
    made = sbemimage(tmp_path)
    first, second = logs(tmp_path, "metadata")
    first.unlink()
    assert nm.load(made.files[0]).tiles.imaging.pixel_size_nm == 8
    second.unlink()
    with pytest.raises(nm.MontageError, match="--pixel-size"):
        nm.load(made.files[0])
    project = nm.load(made.files[0], pixel_size=8)
    assert worst_error(project, made, project.stage, "planned") < 0.25


def last_column_apart(shot):
    return "g0001" if shot.column == 2 else "g0000"


@pytest.mark.parametrize("degrees", [0.0, 70.0])
def test_overlapping_grids_of_different_sizes_are_one_montage(tmp_path, degrees):
    made = sbemimage(tmp_path, degrees, last_column_apart, {"g0000": (8.0, 2), "g0001": (8.0, 1)})
    project = nm.load(made.files[0])
    assert len(project.tiles) == 12
    assert worst_error(project, made, project.stage, "planned") < 0.25


@pytest.mark.parametrize("other", [(20.0, 1), (8.0, 30)], ids=["coarser", "elsewhere"])
def test_another_grid_is_left_out_and_opens_from_a_list_of_its_own(tmp_path, other):
    file = sbemimage(tmp_path, 0.0, last_column_apart, {"g0000": (8.0, 2), "g0001": other}).files[0]
    project = nm.load(file)
    (text,) = unasked(project.provenance.omissions)
    assert (len(project.tiles), text[:25]) == (8, "Left out 4 tiles of g0001")

    lines = [line for line in file.read_text().splitlines() if "g0001" in line]
    write(file.with_name("g0001.txt"), "\n".join(lines))
    alone = nm.load(file.with_name("g0001.txt"))
    assert (len(alone.tiles), alone.tiles.imaging.pixel_size_nm) == (2, other[0])


def test_a_run_with_larger_pixels_is_stretched(tmp_path):
    file = sbemimage(tmp_path).files[0]
    log = logs(tmp_path, "metadata")[1]
    write(log, log.read_text().replace("[8.0]", "[16.0]"))
    tiles = nm.load(file).tiles
    assert tiles.imaging.pixel_size_nm == 8
    scales = [tiles.lenses[k].steps[0].coefficients[1, 0] for k in tiles.lens_index]
    assert scales == [1] * 6 + [2] * 6


def test_the_tiles_may_lie_elsewhere(tmp_path):
    file = sbemimage(tmp_path / "base").files[0]
    shutil.move(tmp_path / "base/tiles", tmp_path / "disk")
    assert all(image.found for image in nm.load(file, images=tmp_path / "disk").tiles.images)


def test_thousands_separators_are_not_taken_for_decimals(tmp_path):
    file = sbemimage(tmp_path).files[0]
    write(file, file.read_text().replace(";-401881;", ";-401.881;"))
    with pytest.raises(nm.MontageError, match="line 1: '-401.881' is no whole number"):
        nm.load(file)


def test_the_export_for_trakem2_is_in_pixels(tmp_path):
    made = sbemimage(tmp_path)
    rows = [
        f"{path.relative_to(tmp_path)}\t{shot.planned.real}\t{shot.planned.imag}\t{shot.z}\n"
        for (path, _), shot in made.shots.items()
    ]
    write(tmp_path / "meta/trakem2_imagelist_slice4to5.txt", "".join(rows))
    project = nm.load(tmp_path / "meta/trakem2_imagelist_slice4to5.txt")
    assert project.tiles.z.tolist() == [4] * 6 + [5] * 6
    assert worst_error(project, made, project.stage, "planned") == 0


def test_an_export_beside_the_lists_does_not_stand_for_the_folder(tmp_path):
    made = sbemimage(tmp_path)
    rows = [f"{path.relative_to(tmp_path)}\t0\t0\t4\n" for path, _ in list(made.shots)[:6]]
    write(tmp_path / "meta/trakem2_imagelist_slice4to4.txt", "".join(rows))
    assert len(nm.load(tmp_path).tiles) == 12
