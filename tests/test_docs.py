import re
import shlex
import shutil
from dataclasses import asdict

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.core.records.settings import Aligning, Recipe
from napari_montage.images.files.header import image_size
from napari_montage.simulate.samples import write_samples
from tests.helpers import ROOT, section
from tests.volume.volumes import Case

REFERENCE = (ROOT / "docs/reference.md").read_text(encoding="utf-8")


def test_the_first_example_of_the_readme_and_that_of_the_api_run(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "sample_data", tmp_path / "sample_data")
    monkeypatch.chdir(tmp_path)
    line = re.search(r"^\./setup\.sh (.*)", (ROOT / "README.md").read_text(encoding="utf-8"), re.M)
    assert main(shlex.split(line[1], comments=True)) == 0
    width, _ = image_size("mosaic.ome.tif")
    assert 2140 < width < 2200
    exec(re.search(r"```python\n(.*?)```", REFERENCE, re.S)[1], {})
    assert abs(image_size("mosaic.ome.tif")[0] - width / 2) < 3


def test_the_reference_names_everything_public():
    names = [name for options in asdict(Recipe()).values() for name in options]
    names += [*nm.report(nm.solve(section(1, 2)[0])), *set(nm.__all__) - {"__version__"}]
    assert [name for name in names if f"`{name}" not in REFERENCE] == []


def test_the_reference_names_all_of_aligning(tmp_path):
    report = Case(tmp_path, sections=2, side=2).align()
    names = [*asdict(Aligning()), *report, *report["sections"][0], *report["section_pairs"][0]]
    assert [name for name in names if f"`{name}`" not in REFERENCE] == []


def test_the_samples_are_what_the_simulator_makes(tmp_path):
    write_samples(tmp_path)
    for name in ("section", "problems"):
        made, kept = (
            nm.load(f / name / "tiles.json", f / name / "matches.json")
            for f in (tmp_path, ROOT / "sample_data")
        )
        assert abs(made.matches.q - kept.matches.q).max() < 0.011
        assert (made.stage.coefficients == kept.stage.coefficients).all()
