import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_montage as nm
from napari_montage.core.records.matches import Status
from napari_montage.formats.project.record_files import DamagedRecord
from napari_montage.formats.project.settings_file import read_settings
from napari_montage.formats.project.versions import StoredFormat
from napari_montage.volume.dense.repairs import read_repairs
from napari_montage.volume.repairing import section_project, solve_between
from napari_montage.volume.runner.manifest import read_volume
from napari_montage.volume.runner.store import Store
from tests.helpers import FIXTURES, corners, dump
from tests.volume import volumes


def noting(label):
    return lambda document, arrays: document["steps"].append(label)


TOY = StoredFormat(name="toy", noun="a toy", steps=(noting("to 2"), noting("to 3")))


@pytest.mark.parametrize(("version", "steps"), [(1, ["to 2", "to 3"]), (2, ["to 3"]), (3, [])])
def test_a_document_takes_the_steps_from_its_own_version(version, steps):
    assert TOY.header() == {"format": "toy", "version": 3}
    assert TOY.upgrade({"format": "toy", "version": version, "steps": []}) == {"steps": steps}


def test_a_newer_version_and_another_format_are_refused():
    with pytest.raises(nm.MontageError, match=r"\(9\.0\).*up to format 3.*of format 4\. Update"):
        TOY.upgrade({"format": "toy", "version": 4, "written_by": "9.0"})
    for document in ({"format": "other", "version": 1}, [], None):
        with pytest.raises(nm.MontageError, match="this is not a toy"):
            TOY.upgrade(document)


@pytest.mark.parametrize("version", [None, 0, -1, 1.5, "1", float("nan"), float("inf")])
def test_a_version_that_is_none_is_damage(version):
    with pytest.raises(ValueError, match="the version is"):
        TOY.upgrade({"format": "toy", "version": version})


def test_settings_may_leave_out_their_version(tmp_path):
    document = {"format": "napari-montage settings", "solver": {"min_matches": 4}}
    assert read_settings(dump(tmp_path / "s.json", document)).solver.min_matches == 4
    with pytest.raises(nm.MontageError, match=r"s\.json: the version is 'one'"):
        read_settings(dump(tmp_path / "s.json", document | {"version": "one"}))


@pytest.fixture
def repaired(tmp_path):
    """Three seamless sections with a lens, and a repair of the second, from release 91b5048."""
    with zipfile.ZipFile(FIXTURES / "volume-1-repaired.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path / "out"


def test_a_volume_of_format_1_keeps_its_lens_and_its_repair(repaired):
    volume, before = read_volume(repaired), volumes.corners(repaired)
    assert [section.repaired for section in volume.sections] == [False, True, False]
    opened = section_project(Store(repaired), volume, 1)
    for project in (opened, nm.load(repaired / "repairs/1.montage")):
        assert (project.matches.status == Status.REJECTED).sum() == 12
        assert project.controls.stiffness.tolist() == [1, 1, 1, 4]
        assert_allclose(project.tiles.lens(0)(np.array([[500.0, 500.0]])), [[501, 500.75]])
        assert project.solution.quality.mean_residual_px < 2
    assert abs(corners(opened) - [before[name] for name in opened.tiles.ids]).max() < 5
    solve_between(Store(repaired), 1.0, opened)
    assert volumes.furthest(before, volumes.corners(repaired)) < 0.5


def test_aligning_again_takes_up_a_repair_of_format_1(repaired):
    inputs = repaired.parent / "tiles.json", repaired.parent / "matches.json"
    report = volumes.aligned(*inputs, repaired, filter=False, seamless=True)
    assert report["notes"] == ["Section 1 is taken from repairs/1.montage."]
    assert report["sections"][1]["residual_within_px"] < 1


def test_field_repairs_of_format_1_are_read(tmp_path):
    store = Store(tmp_path)
    store.repairs.mkdir()
    text = (Path(__file__).parents[2] / "fixtures/field-1.json").read_text()
    (store.repairs / "0.field.json").write_text(text, encoding="utf-8-sig")
    repairs = read_repairs(store, 0)
    assert (repairs.landmarks[0].other, repairs.landmarks[0].there) == (1, ("b", 120.46, 144.11))
    assert repairs.rejected == ((("a", 10, 10), ("a", 90, 10), ("a", 50, 70.5)),)


def test_a_damaged_manifest_is_replaced_and_a_newer_one_is_not(repaired):
    folder = repaired.rename(repaired.with_name("damaged"))
    inputs = folder.parent / "tiles.json", folder.parent / "matches.json"
    manifest = json.loads((folder / "volume.json").read_text())
    dump(folder / "volume.json", manifest | {"version": 3})
    with pytest.raises(nm.MontageError, match=r"volume\.json: a newer napari-montage"):
        volumes.aligned(*inputs, folder)
    dump(folder / "volume.json", manifest | {"sections": []})
    with pytest.raises(DamagedRecord, match="a section is missing"):
        read_volume(folder)
    volumes.aligned(*inputs, folder, stages=("montage",))
    assert len(read_volume(folder).sections) == 3
