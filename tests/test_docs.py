import doctest
import inspect
import re
import runpy
import shlex
import shutil
from dataclasses import asdict

import pytest

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.core.records.settings import Aligning, Recipe
from napari_montage.images.sources.opening import image_size
from napari_montage.simulate.samples import write_samples
from tests.helpers import ROOT, section
from tests.volume.volumes import Case

REFERENCE = (ROOT / "docs/reference.md").read_text(encoding="utf-8")


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "sample_data", tmp_path / "sample_data")
    monkeypatch.chdir(tmp_path)


def test_the_first_example_of_the_readme_and_the_python_page_run(checkout):
    line = re.search(r"^\./setup\.sh (.*)", (ROOT / "README.md").read_text(encoding="utf-8"), re.M)
    assert main(shlex.split(line[1], comments=True)) == 0
    width, _ = image_size("mosaic.ome.tif")
    assert 2140 < width < 2200
    page, names = (ROOT / "docs/python.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), names)
    assert abs(image_size("mosaic.ome.tif")[0] - width / 2) < 3
    assert names["report"]["trusted"]


WITHOUT_A_VIEWER = sorted(set(nm.__all__) - {"current", "show"})  # tests/ui runs those two.


@pytest.mark.parametrize(
    "name", [n for n in WITHOUT_A_VIEWER if inspect.isfunction(getattr(nm, n))]
)
def test_a_public_function_has_an_example_that_runs(checkout, name):
    (example,) = doctest.DocTestFinder().find(getattr(nm, name), globs={})
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert (failed, attempted > 0) == (0, True)


def test_the_api_page_is_what_the_docstrings_give():
    page = runpy.run_path(ROOT / "docs/make_api.py")["page"]()
    assert page == (ROOT / "docs/api.md").read_text(encoding="utf-8")


def test_links_lead_to_pages_and_headings():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for file, anchor in re.findall(
            r"\]\(([^):#]*)#?([^):]*)\)", page.read_text(encoding="utf-8")
        ):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
                anchors = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
                assert anchor in anchors, (page.name, file, anchor)


def test_the_reference_names_every_option_and_key():
    names = [name for options in asdict(Recipe()).values() for name in options]
    names += [*nm.report(nm.solve(section(1, 2)[0]))]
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
