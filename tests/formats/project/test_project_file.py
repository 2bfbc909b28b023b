import json
import os
import shutil
import signal
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.core.records.ledger import Omission
from napari_montage.core.records.settings import Reading
from napari_montage.core.records.tile_images import Cutout, TileImage
from napari_montage.workflow.session import autosave
from tests.helpers import FIXTURES, corners, imaged, section, solved, write_inputs


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "p.montage"
    nm.save(solved(section()[0]), path)
    return path


def rewritten(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for member, data in (members | {name: change(members[name])}).items():
            archive.writestr(member, data)
    return path


def test_format_1_opens_whole():
    project = nm.load(FIXTURES / "format-1.montage")
    controls, ids = project.controls, np.array(project.tiles.ids)
    assert project.settings == nm.Settings(model="polynomial2", lam=5000.0, max_matches=10)
    marked = [
        ids[mask].tolist()
        for mask in (controls.frozen, controls.placed, controls.excluded, controls.stiffness == 10)
    ]
    assert marked == [["r1_c1"], ["r2_c2"], ["r0_c2"], ["r0_c0"]]
    assert np.bincount(project.matches.status).tolist() == [141, 3, 1]
    assert project.tiles.lens(0)(np.array([[100.0, 100.0]])).tolist() == [[101, 99]]
    assert_allclose(corners(nm.solve(project)), corners(project), atol=1e-5)


def test_a_moved_folder_keeps_its_images_and_numbers(tmp_path):
    (tmp_path / "old").mkdir()
    project = nm.solve(
        nm.load(*write_inputs(imaged(tmp_path / "old/images", 1, 2)[0], tmp_path / "old"))
    )
    nm.save(project, tmp_path / "old/p.montage")
    shutil.copy(tmp_path / "old/p.montage", tmp_path / "alone.montage")
    assert nm.load(tmp_path / "alone.montage").tiles.images == project.tiles.images
    (tmp_path / "old").rename(tmp_path / "new")
    again = nm.load(tmp_path / "new/p.montage")
    assert again.tiles.images[0].path == str(tmp_path / "new/images/r0_c0.png")
    assert nm.report(again) | {"seconds": 0} == nm.report(project) | {"seconds": 0}
    assert_array_equal(corners(nm.solve(again)), corners(project))
    with pytest.raises(nm.MontageError, match="is an input"):
        nm.save(again, tmp_path / "new/tiles.json")


def test_options_that_format_1_stored_as_another_type_open(tmp_path):
    def loosened(data):
        document = json.loads(data)
        document["settings"] = {"min_matches": 2.5, "max_matches": 10.0, "filter": 0}
        document["provenance"]["reading"] = {"columns": 2.0, "crop": [1.0, 2.0, 0, 0]}
        document["imaging"] |= {"crop": [1.0, 2.0, 0, 0], "invert": 1}
        document["tiles"]["images"][1]["limits"] = [5, 250]
        return json.dumps(document)

    path = shutil.copy(FIXTURES / "format-1.montage", tmp_path)
    project = nm.load(rewritten(path, "project.json", loosened))
    assert project.settings == nm.Settings(min_matches=3, max_matches=10, filter=False)
    assert project.provenance.reading == Reading(columns=2, crop=(1, 2, 0, 0))
    assert [image.limits for image in project.tiles.images[:2]] == [None, (5, 250)]


def test_the_ledger_and_the_other_inputs_move_with_the_folder(tmp_path):
    (tmp_path / "old").mkdir()
    (tmp_path / "old/raw.png").write_bytes(b"raw")
    project = section(1, 2)[0]
    images = (
        TileImage(path="a.tif", mask="m.tif", page=1, series=2, sliced=True, mask_page=3),
        TileImage(
            path="a.h5",
            cutout=Cutout(dataset="/raw", z=4),
            mask_cutout=Cutout(dataset="/mask", width=5),
        ),
    )
    provenance = replace(
        project.provenance,
        reading=Reading(padding="none"),
        omissions=(Omission(kind="plane", number=2, text="Two.", names=("a",), asked=True),),
        other_inputs=(str(tmp_path / "old/raw.png"),),
    )
    project = replace(project, tiles=replace(project.tiles, images=images), provenance=provenance)
    nm.save(project, tmp_path / "old/p.montage")
    (tmp_path / "old").rename(tmp_path / "new")
    again = nm.load(tmp_path / "new/p.montage")
    assert again.tiles.images == images
    assert again.provenance.reading.padding == "none"
    assert again.provenance.omissions == provenance.omissions
    assert again.provenance.other_inputs == (str(tmp_path / "new/raw.png"),)


def test_a_newer_format_is_refused(saved):
    rewritten(
        saved,
        "project.json",
        lambda data: json.dumps(json.loads(data) | {"version": 99, "tiles": 0}),
    )
    with pytest.raises(nm.MontageError, match=r"p\.montage: a newer napari-montage.*format 99"):
        nm.load(saved)


def test_damage_is_an_error_and_pickles_are_never_loaded(saved, tmp_path):
    np.save(tmp_path / "o.npy", np.array([print], object), allow_pickle=True)
    (tmp_path / "cut.montage").write_bytes(saved.read_bytes()[:-200])
    rewritten(saved, "tiles/z.npy", lambda _: (tmp_path / "o.npy").read_bytes())
    for path in (saved, tmp_path / "cut.montage"):
        with pytest.raises(nm.MontageError, match="damaged"):
            nm.load(path)


def test_a_changed_bit_is_noticed(saved):
    data = bytearray(saved.read_bytes())
    data[data.index(nm.load(saved).matches.q.tobytes())] ^= 1
    saved.write_bytes(data)
    with pytest.raises(nm.MontageError, match=r"damaged \(bad CRC"):
        nm.load(saved)


def test_a_project_that_unpacks_to_too_much_is_refused(saved, monkeypatch):
    monkeypatch.setattr("napari_montage.formats.project.archive.MAX_FILE_BYTES", 1000)
    with pytest.raises(nm.MontageError, match=r"p\.montage: it unpacks to more than"):
        nm.load(saved)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits and signals")
@pytest.mark.parametrize(
    ("mishap", "code"),
    [
        ("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))", 1),
        ("numpy.lib.format.write_array = lambda *a, **k: os.kill(os.getpid(), 9)", -signal.SIGKILL),
    ],
    ids=["full disk", "kill"],
)
def test_a_mishap_in_mid_write_leaves_the_old_file_whole(saved, mishap, code):
    before = saved.read_bytes()
    script = (
        "import os, sys, numpy; from napari_montage.cli.main import main; "
        f"{mishap}; sys.exit(main())"
    )
    command = [
        sys.executable,
        "-B",
        "-c",
        script,
        "solve",
        saved,
        "-o",
        saved,
        "--overwrite",
        "--lambda",
        "7",
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == code
    assert saved.read_bytes() == before
    if code == 1:
        assert done.stderr.startswith(f"error: {saved}: cannot be written")
        assert os.listdir(saved.parent) == [saved.name]


def test_only_the_autosaves_of_ended_docks_are_offered():
    mine = autosave.Autosave()
    mine.write(section(1, 2)[0])
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as other:
        theirs = Path(shutil.copy(mine.path, mine.path.with_name(f"{other.pid}-0.montage")))
        assert autosave.abandoned() == []
        other.kill()
    assert autosave.abandoned() == [theirs]
    mine.leave()
    assert set(autosave.abandoned()) == {theirs, mine.path}
