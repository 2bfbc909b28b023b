"""No output destroys anything unasked, and no failure leaves anything behind."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.formats.base import safe_writing
from napari_montage.formats.base.leftovers import temporary_beside
from napari_montage.formats.mosaics.reading import read_mosaic
from napari_montage.simulate.section import write_image
from tests.helpers import imaged, write_inputs

INPUTS = "tiles.json matches.json"
WRITERS = {
    "out.json": f"solve {INPUTS} -o",
    "out.txt": f"solve {INPUTS} -o",
    "TileConfiguration.txt": f"solve {INPUTS} -o",
    "out.montage": f"solve {INPUTS} -o",
    "report.json": f"solve {INPUTS} -o other.json --report",
    "report.html": f"solve {INPUTS} -o other.json --report",
    "problems.csv": f"solve {INPUTS} -o other.json --problems",
    "found.json": "match tiles.json -o",
    "sweep.csv": f"sweep {INPUTS} -o",
    "sweep.png": f"sweep {INPUTS} -o",
    "out.png": f"render {INPUTS} -o",
    "out.ome.tif": f"render {INPUTS} -o",
    "out.ome.zarr": f"render {INPUTS} -o",
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_inputs(imaged(Path("images"), 1, 2, size=(256, 256), overlap=0.3)[0], tmp_path)
    return lambda line: (main(line.split()), "".join(capsys.readouterr()))


def contents(path):
    path = Path(path)
    return {file: file.read_bytes() for file in [path, *path.rglob("*")] if file.is_file()}


def somebodys(path):
    """Write what another program would, in the same format."""
    pixels = np.arange(64, dtype=np.uint8).reshape(8, 8)
    if path.suffix == ".zarr":
        zarr.open_group(path, mode="w", zarr_format=2).create_array("raw", data=pixels)
    elif path.suffix == ".tif":
        tifffile.imwrite(path, pixels, ome=True, bigtiff=True)
    elif path.suffix == ".png":
        write_image(path, pixels)
    elif path.suffix == ".json":
        path.write_text(json.dumps(json.loads(Path("tiles.json").read_text())))
    elif path.name == "out.txt":
        path.write_text(
            "".join(f"0\t{k}\t1.0\t0.0\t{k}.5\t0.0\t1.0\t0.0\t0\t0\t0\ta.png\n" for k in "12")
        )
    else:
        path.write_text("dim = 2\n\na.tif; ; (0.0, 0.0)\n")


@pytest.mark.parametrize("name", WRITERS)
def test_only_our_own_output_is_replaced_unasked(run, name):
    line = f"{WRITERS[name]} {name}"
    somebodys(Path(name))
    before = contents(name)
    code, text = run(line)
    assert (code, contents(name)) == (1, before)
    assert f"{name} exists" in text
    assert run(f"{line} --overwrite")[0] == 0
    assert contents(name) != before
    assert run(line)[0] == 0


@pytest.mark.parametrize("addition", ["labels/.zgroup", "notes.txt"])
def test_a_mosaic_that_somebody_has_added_to_is_theirs(run, addition):
    assert run(f"render {INPUTS} -o out.zarr")[0] == 0
    (added := Path("out.zarr", addition)).parent.mkdir(exist_ok=True)
    added.write_text("{}")
    assert run(f"render {INPUTS} -o out.zarr")[0] == 1
    assert added.exists()


def test_a_plain_folder_is_never_removed(run):
    Path("data.zarr").mkdir()
    Path("data.zarr/thesis.txt").write_text("all of it")
    assert run(f"render {INPUTS} -o data.zarr --overwrite")[0] == 1
    assert Path("data.zarr/thesis.txt").exists()


@pytest.mark.parametrize("name", ["matches.json", "link.json", "settings.json"])
def test_an_input_is_spared_although_we_wrote_it(run, name):
    os.link("tiles.json", "link.json")
    Path("settings.json").write_text('{\n  "format": "napari-montage settings",\n  "version": 1}')
    before = contents(name)
    code, text = run(f"solve {INPUTS} --settings settings.json -o {name}")
    assert (code, contents(name)) == (1, before)
    assert "is an input" in text


def test_a_tile_of_a_section_that_was_not_chosen_is_an_input(run):
    Path("two").mkdir()
    for z, column in np.ndindex(2, 2):
        shutil.copy(f"images/r0_c{column}.png", f"two/z{z}_r0_c{column}.png")
    code, text = run("render two --z 0 --overlap 30 -o two/z1_r0_c0.png")
    assert code == 1
    assert "is an input" in text


@pytest.mark.parametrize("name", ["out.png", "out.ome.tif", "out.ome.zarr"])
def test_a_mosaic_opens_where_it_was_drawn(run, name):
    project = nm.solve(nm.load("tiles.json", "matches.json"))
    nm.render(project, "whole.png")
    nm.render(project, name, region=(40, 20, 100, 60))
    whole, part = read_mosaic(Path("whole.png")), read_mosaic(Path(name))
    assert_allclose(np.subtract(part.origin, whole.origin), (20, 40))
    assert_array_equal(np.asarray(part.levels[0]), whole.levels[0][20:80, 40:140])
    corner = project.solution.transforms.apply_each(project.tiles.corners).min((0, 1))
    assert_allclose(whole.origin, corner[::-1], atol=1.5)


@pytest.mark.parametrize("name", ["out.json", "out.ome.zarr"])
def test_the_next_run_clears_what_a_killed_one_left(run, name):
    script = (
        "import os, pathlib; from napari_montage.formats.base.safe_writing import replacing\n"
        "with replacing(pathlib.Path('earlier.tif')) as part: part.write_text('half'); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 9
    Path(f".{name}.0123abcd.part").mkdir()
    running, foreign = temporary_beside(Path("busy.tif")), Path(".download.0123abcd.part")
    running.touch()
    foreign.touch()
    assert len(list(Path().glob(".*"))) == 4
    assert run(f"{WRITERS[name]} {name}")[0] == 0
    assert set(Path().glob(".*")) == {running, foreign}


@pytest.mark.parametrize("refusals", [2, 100])
def test_a_reader_that_holds_the_file_is_waited_for(tmp_path, monkeypatch, refusals):
    replace, attempts = os.replace, iter(range(1000))

    def as_on_windows(source, target):
        if next(attempts) < refusals:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    (path := tmp_path / "out.json").write_bytes(b"old")
    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(safe_writing.time, "sleep", lambda seconds: None)
    if refusals == 2:
        safe_writing.write_bytes(path, b"new")
    else:
        with pytest.raises(nm.MontageError, match="out.json: .*Close it in any program"):
            safe_writing.write_bytes(path, b"new")
    assert contents(tmp_path) == {path: b"new" if refusals == 2 else b"old"}


@pytest.mark.parametrize("line", [f"solve {INPUTS} -o", f"render {INPUTS} -o", "solve -o a.json"])
def test_a_name_that_is_too_long_gets_one_line(run, line):
    code, text = run(f"{line} {'n' * 300}{'.zarr' if 'render' in line else '.json'}")
    assert (code, text.count("\n")) == (1, 1)
    assert "name too long" in text


def test_the_longest_name_that_the_system_takes_is_written(run):
    assert run(f"solve {INPUTS} -o {'µ' * 125}.json")[0] == 0


@pytest.mark.parametrize("line", [f"solve {INPUTS} -o out.json --report r.json", "solve --help"])
def test_a_closed_pipe_is_quiet(run, line):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "napari_montage", *line.split()]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"")
    assert Path("r.json").exists() == ("--report" in line)
