import csv
import json
import os
import subprocess
import sys

import pytest
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.images.sources.opening import image_size
from napari_montage.workflow.inputs.samples import sample_files
from tests.helpers import corners, section, solved, write_inputs


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_inputs(section()[0], tmp_path)

    def run(line, *more):
        code = main([*line.split(), *map(str, more)])
        return code, "".join(capsys.readouterr())

    return run


def test_solve_gives_the_numbers_of_the_api_and_a_report(run, tmp_path, backend):
    line = (
        "solve tiles.json matches.json -o out.json --model similarity --lambda 1e3 --no-keep-scale"
    )
    code, text = run(
        line,
        "--report",
        "r.json",
        "--backend",
        backend,
        "--freeze",
        "r0_c0",
        "--stiffen",
        "r1_c1=4",
    )
    project = nm.stiffen(nm.freeze(nm.load("tiles.json", "matches.json"), ["r0_c0"]), ["r1_c1"], 4)
    project = solved(project, backend, model="similarity", lam=1e3, keep_scale=False)
    assert code == 0
    assert_array_equal(corners(project, nm.load("out.json").stage), corners(project))
    assert f"Solved on {backend}" in text.replace("CHOLMOD", "cholmod").replace("SciPy", "scipy")
    report = json.loads((tmp_path / "r.json").read_text())
    assert (report["version"], report["lambda"], report["backend"]) == (
        nm.__version__,
        1e3,
        backend,
    )
    assert report["settings"]["keep_scale"] is False
    assert report["precision"] < 1e-10
    assert report["unconnected_tiles"] == report["rejected_pairs"] == []
    assert all(report["seconds"][step] > 0 for step in ("read", "prior", "assemble", "solve"))


def test_a_project_keeps_its_settings_unless_they_are_given(run, tmp_path):
    run("solve tiles.json matches.json -o p.montage --lambda 50 --no-filter")
    run("solve p.montage -o same.json")
    run("solve p.montage -o other.montage --lambda auto")
    saved = nm.load("p.montage")
    assert_array_equal(
        nm.load("same.json").stage.coefficients, saved.solution.transforms.coefficients
    )
    assert nm.load("other.montage").settings == nm.Settings(filter=False)


def test_the_summary_says_when_not_to_trust_the_result(run, tmp_path):
    assert run("solve tiles.json matches.json -o out.txt")[1].endswith(
        "Nothing speaks against this result.\n"
    )
    code, text = run("solve -o out.json --problems p.csv", *sample_files("problems"))
    assert code == 0
    assert text.splitlines()[-1].startswith("Do not trust this result as it is: 1 undecided tile.")
    row = list(csv.DictReader((tmp_path / "p.csv").read_text(encoding="utf-8").splitlines()))[1]
    assert (row["kind"], row["tile"], row["stage_x_px"], row["stage_y_px"]) == (
        "unconnected tile",
        "r0_c3",
        "1230.0",
        "0.0",
    )


def test_sweep_writes_both_curves(run, tmp_path):
    assert (
        run("sweep tiles.json matches.json -o s.csv")[0]
        == run("sweep tiles.json matches.json -o s.png")[0]
        == 0
    )
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    kept, paper = ([float(r["mean_area"]) for r in rows if r["keep_scale"] == k] for k in "10")
    assert kept == pytest.approx([1] * 21, abs=1e-3)
    assert paper[0] < 0.5 < 0.999 < paper[-1]
    assert [float(r["mean_area_change"]) for r in rows[21:23]] == pytest.approx(
        [1 - area for area in paper[:2]]
    )
    assert (rows[21]["safe"], rows[-1]["safe"]) == ("0", "1")
    assert image_size("s.png")[0] > 500


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            "solve nothing.json matches.json -o out.json",
            "nothing.json: cannot be read: no such file",
        ),
        ("solve matches.json tiles.json -o out.json", "holds point matches"),
        ("solve tiles.json matches.json -o out.tif", "must end in .json or .txt or .montage"),
        ("solve tiles.json matches.json -o no/out.json", "folder does not exist"),
        ("solve tiles.json matches.json -o out.json --report no/r.json", "folder does not exist"),
        ("solve tiles.json matches.json -o out.json --report out.json", "two outputs"),
        ("solve tiles.json matches.json -o tiles.json", "is an input"),
        ("solve tiles.json matches.json -o out.json --report matches.json", "is an input"),
        (
            "solve tiles.json matches.json -o out.txt --model polynomial2",
            "would lose the polynomial",
        ),
        ("solve tiles.json matches.json -o out.json --lambda -3", "lambda is -3"),
        ("solve tiles.json matches.json -o out.json --freeze who", "no tile with the id 'who'"),
        ("solve tiles.json matches.json -o out.json --images nowhere", "no such folder"),
        ("sweep tiles.json matches.json -o s.csv --model rigid", "no λ to sweep"),
        ("open tiles.json tiles.json", "holds tiles"),
    ],
)
def test_bad_input_gives_one_message_and_changes_no_file(run, tmp_path, line, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    code, text = run(line)
    assert (code, text.count("\n")) == (1, 1)
    assert text.startswith("error: ")
    assert message in text
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_input_is_overwritten_on_request(run):
    before = nm.load("tiles.json").stage.coefficients
    assert run("solve tiles.json matches.json -o tiles.json --overwrite")[0] == 0
    assert (nm.load("tiles.json").stage.coefficients != before).any()


def test_solving_loads_neither_qt_nor_napari_and_suits_any_terminal(run):
    script = (
        "import sys; from napari_montage.cli.main import main;"
        "assert main('solve tiles.json matches.json -o out.json'.split()) == 0;"
        "assert not {'napari', 'qtpy', 'PyQt6', 'cv2'} & set(sys.modules)"
    )
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr


def test_the_public_surface_is_deliberate():
    promised = {"MontageError", "Project", "Settings", "__version__", "load", "find_matches"}
    promised |= {"freeze", "stiffen", "solve", "sweep", "report", "save", "save_matches", "render"}
    promised |= {"check", "cut", "from_arrays", "mask", "save_lens"}
    promised |= {"mosaic", "seams_table", "tiles_table"}
    promised |= {"current", "show", "render_volume"}
    assert set(nm.__all__) == promised | {"align", "level", "on_top"}
