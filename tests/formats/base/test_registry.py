"""What follows from the registry of formats, and a format that another package adds."""

import re
import subprocess
import sys
from fnmatch import fnmatch
from importlib.resources import files

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.formats.base.registry import Holds
from napari_montage.formats.known import FORMATS
from napari_montage.formats.ours import is_ours
from napari_montage.formats.recognise import recognise
from tests.helpers import ROOT
from tests.installing import install, toy_section

DOCS = (ROOT / "docs/formats.md").read_text(encoding="utf-8")
SAMPLE = [ROOT / "sample_data/section" / name for name in ("tiles.json", "matches.json")]
TOY = "tests.toy_format:TOY"


def test_the_table_in_the_docs_is_the_registry():
    table = re.search(r"\| format \| holds .*\n.*\n((?:\|.*\n)+)", DOCS)[1]
    documented = []
    for line in table.splitlines():
        title, holds, opens, saves = (cell.strip(" ") for cell in line.split("|")[1:5])
        endings = (tuple(re.findall("`(.*?)`", cell)) for cell in (opens, saves))
        documented.append((re.sub(r"\[(.*)\]\(.*\)", r"\1", title), holds, *endings))
    assert documented == [
        (f.title, f.holds.value, f.suffixes, f.saved_as) for f in FORMATS.built_in
    ]


def test_napari_hands_over_every_ending_that_its_own_reader_leaves():
    manifest = (files("napari_montage") / "napari.yaml").read_text(encoding="utf-8")
    patterns = re.findall(r'"(\*\.[\w.-]+)"', manifest)
    endings = {ending for each in FORMATS.built_in for ending in each.suffixes}
    left = {end for end in endings if not any(fnmatch(f"a{end}", each) for each in patterns)}
    assert left == {".csv", ".gz", ".ome.tif", ".ome.tiff"}


@pytest.mark.parametrize(
    ("name", "title"),
    [
        ("a.JSON", "Render tile specs"),
        ("a.txt", "Karsh layout"),
        ("My TileConfiguration 2.txt", "Fiji"),
        ("a.registered.txt", "Fiji"),
        ("a.montage", "Montage project"),
    ],
)
def test_the_name_chooses_the_format_and_the_output_is_known_again(tmp_path, name, title):
    nm.save(nm.solve(nm.load(*SAMPLE)), tmp_path / name)
    assert recognise(tmp_path / name).title == title
    assert is_ours(tmp_path / name)


def test_formats_of_one_ending_share_a_filter():
    assert FORMATS.filters_to_save(Holds.TILES).split(";;")[:2] == [
        "Render tile specs (*.json)",
        "Karsh layout, or Fiji if named TileConfiguration (*.txt)",
    ]


def test_the_help_names_the_formats_without_loading_them():
    code = "import sys; from napari_montage.cli.main import main\n"
    code += "try: main(['solve', '--help'])\nfinally: assert 'numpy' not in sys.modules"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    text = " ".join(run.stdout.decode(errors="replace").split())
    assert "Fiji (TileConfiguration.txt), Karsh layout (.txt)" in text
    assert "TEMCA metadata" in text


def test_a_toy_format_opens_from_the_command_and_is_saved_to(tmp_path, monkeypatch, capsys):
    stage, project = toy_section(tmp_path)
    out = tmp_path / "solved.toy"
    install(monkeypatch, tmp_path, TOY)
    assert_array_equal(nm.load(stage).stage.coefficients, project.stage.coefficients)

    for _ in range(2):  # The second run may replace the first one's output.
        assert main(["solve", str(stage), "-o", str(out)]) == 0
    assert "A toy keeps positions only." in capsys.readouterr().out
    solved = nm.solve(nm.find_matches(nm.load(stage)))
    wanted = solved.solution.transforms.coefficients[:, 0]
    assert_allclose(nm.load(out).stage.coefficients[:, 0], wanted, atol=1e-6)

    (tmp_path / "theirs.toy").write_text("TOY\n")
    with pytest.raises(nm.MontageError, match="no output of napari-montage"):
        nm.save(solved, tmp_path / "theirs.toy")
    with pytest.raises(nm.MontageError, match=r"end in \.json or \.txt or \.montage or \.toy"):
        nm.save(solved, tmp_path / "solved.xyz")


def test_the_example_in_the_docs_reads_a_toy(tmp_path, monkeypatch):
    stage, project = toy_section(tmp_path)
    with pytest.raises(nm.MontageError, match="no tile file that napari-montage knows"):
        nm.load(stage)
    install(monkeypatch, tmp_path, "documented_toy:TOY")
    code = re.search(r"## A format of your own.*?```python\n(.*?)```", DOCS, re.S)[1]
    (tmp_path / "site/documented_toy.py").write_text(code)
    assert nm.load(stage).tiles.ids == project.tiles.ids


def test_other_packages_are_asked_last_and_a_broken_one_is_named(tmp_path, monkeypatch, caplog):
    install(monkeypatch, tmp_path, "no_such_module:TOY", "tests.toy_format:SOLVED", TOY)
    for _ in range(2):
        assert main(["solve", *map(str, SAMPLE), "-o", str(tmp_path / "solved.json")]) == 0
    assert len(nm.load(ROOT / "sample_data/section/images").tiles) == 20
    assert not caplog.messages

    (tmp_path / "a.toy").write_text("TOY\na.png@0@0\n")
    assert nm.load(tmp_path / "a.toy").tiles.ids == ("a",)
    assert caplog.messages == [
        "The format no_such_module:TOY does not load: No module named 'no_such_module'",
        "The format tests.toy_format:SOLVED does not load: it is not a Format with Handlers",
    ]
