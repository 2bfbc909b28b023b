import base64
import io
import json
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image

import napari_montage as nm
from napari_montage.core.errors import MontageError, WouldReplace
from napari_montage.core.quality.seams import seam_errors
from napari_montage.core.records.cameras import Correction
from napari_montage.core.records.seams import SeamSites, Sight, Sites
from napari_montage.core.records.tile_images import TileImage
from napari_montage.simulate.raw_maps import RawRecipe
from napari_montage.simulate.raw_score import common_points
from napari_montage.simulate.raw_tiles import make_raw_section
from napari_montage.simulate.section import Grid
from napari_montage.workflow.report_page.saving import save_html_report, save_report
from napari_montage.workflow.report_page.seams import ranked_seams, worst_places
from tests.helpers import in_sections, section

SOUND = {"trusted": True, "warnings": []}
SIGHTS = {(0, 1): Sight.FOUND, (2, 3): Sight.FOUND, (0, 2): Sight.LOST, (1, 3): Sight.FLAT}


class Page(HTMLParser):
    """The tags of a page, and the text under each id."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self._id = [], {}, None
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self._id = dict(attributes).get("id", self._id)
        self.tags.append((self._id, tag, dict(attributes)))

    def handle_data(self, data):
        self.text[self._id] = " ".join(f"{self.text.get(self._id, '')}{data}$".split())[:-1]

    def all(self, within, tag, attribute):
        return [each.get(attribute) for at, name, each in self.tags if (at, name) == (within, tag)]

    def picture(self, within):
        (url,) = self.all(within, "image", "href")
        return np.asarray(Image.open(io.BytesIO(base64.b64decode(url.split(",")[1]))), float)


def with_true_sites(project, truth, sights):
    ends = [common_points(truth, a, b) for a, b in sights]
    pair = np.arange(len(ends)).repeat([len(p) for p, _ in ends])
    sites = Sites(
        pair=pair,
        p=np.concatenate([p for p, _ in ends]),
        q=np.concatenate([q for _, q in ends]),
        sight=np.array(list(sights.values()), np.int8)[pair],
        weight=np.ones(len(pair)),
    )
    pairs = np.array(list(sights))
    seams = SeamSites.of(project.tiles.ids, pairs, np.zeros(pairs.shape), sites)
    return replace(project, stage=truth.affines, seams=seams)


@pytest.fixture(scope="module")
def montage():
    """Four tiles in their true places, but for the last, which is 5 px off."""
    recipe = RawRecipe(grid=Grid(rows=2, columns=2, size=(400, 400), overlap=0.3))
    project = with_true_sites(*make_raw_section(recipe), SIGHTS)
    return replace(project, stage=project.stage.moved(1, np.array([0, 0, 0, 3 + 4j])))


@pytest.fixture
def page(tmp_path):
    def written(project, report=SOUND):
        save_html_report(project, report, tmp_path / "report.html", overwrite=True)
        return Page(tmp_path / "report.html")

    return written


def test_the_map_tells_good_off_torn_and_unmeasured_seams_apart(montage, page):
    found = page(montage)
    styles = [style for style in found.all("section-1", "path", "class") if " " not in style]
    assert styles == [*["tile"] * 4, "flat", "gap0", "gap3", "torn"]
    assert "r1_c0 and r1_c1: Worst 5.0" in found.text["section-1"]
    assert "r0_c1 and r1_c1: Nothing to measure." in found.text["section-1"]
    assert "3 to 9 px" in found.text["legend"] and "1 of 4" in found.text["figures"]
    assert found.picture("section-1").std() > 20


def test_the_colours_follow_the_tolerance(montage, page):
    found = page(replace(montage, settings=nm.Settings(tolerance=6)))
    assert "gap2" in found.all("section-1", "path", "class")
    assert "1.8 to 6 px" in found.text["legend"] and "2 of 4" in found.text["figures"]


def test_the_worst_seams_come_first_and_only_an_open_one_has_fringes(montage, page):
    found = page(montage)
    assert "Torn." in found.text["seam-1"] and "seam-4" not in found.text
    assert "Green r1_c0, magenta r1_c1. Worst 5.0" in found.text["seam-2"]
    off, good = (found.picture(name)[40:-40, 40:-40] for name in ("seam-2", "seam-3"))
    assert abs(off[..., 0] - off[..., 1]).mean() > 3 * abs(good[..., 0] - good[..., 1]).mean()
    assert 320 in found.picture("seam-2").shape


def test_a_place_is_shown_once(montage):
    torn, off, good, _ = ranked_seams(montage, seam_errors(montage, montage.stage))
    beside = replace(good, worst_at=off.worst_at + 10)
    elsewhere = replace(beside, z=1.0)
    assert worst_places([torn, off, beside, elsewhere, good], 3) == [torn, off, elsewhere]


def test_without_images_the_seams_are_said_to_be_unchecked(page):
    project = nm.solve(section()[0])
    found = page(project, nm.report(project))
    assert "The seams are unchecked" in found.text["verdict"]
    assert "no images to show" in found.text["section-1"]
    assert "seam median" not in found.text["figures"] and "worst" not in found.text


def test_seams_on_resin_alone_are_unchecked_too(montage, page):
    old, sites = montage.seams, montage.seams.sites()
    flat = replace(sites, sight=np.full_like(sites.sight, Sight.FLAT))
    found = page(replace(montage, seams=SeamSites.of(old.ids, old.pairs, old.offsets, flat)))
    assert "unchecked: no overlap has anything" in found.text["verdict"]


def test_an_image_that_has_gone_is_named(montage, page, tmp_path):
    gone = TileImage(path=str(tmp_path / "gone.png"), found=True)
    tiles = replace(montage.tiles, images=(*montage.tiles.images[:3], gone))
    found = page(replace(montage, tiles=tiles))
    assert "There is no picture" in found.text["seam-2"] and "gone.png" in found.text["omissions"]


def test_the_verdict_the_diagnosis_and_the_correction_are_told(montage, page):
    problem = {"kind": "lens error", "severity": "fault", "tiles": [], "what": "Bent.", "try": "X."}
    report = {"trusted": False, "warnings": ["It is torn."], "problems": [problem] * 501}
    correction = Correction(lens="given", held_out_px=(("lens", 0.25),), notes=("Few sites.",))
    provenance = replace(montage.provenance, correction=correction)
    found = page(replace(montage, provenance=provenance), report)
    assert found.text["verdict"].strip() == "Do not trust this result as it is. It is torn."
    for words in ("Bent. X.", "as given", "Few sites.", "0.25 px"):
        assert words in found.text["diagnosis"]
    assert "The first 500 of 501 are shown." in found.text["problems"]


def test_of_many_sections_all_are_listed_and_some_are_mapped(page):
    found = page(in_sections(section(1, 14)[0], range(14)))
    assert sum(tag == "svg" for _, tag, _ in found.tags) == 12
    assert "z = 13" in found.text["maps"] and "Only 12 of the 14 sections" in found.text["maps"]


def test_names_stay_text_and_nothing_is_fetched(montage, page):
    name = '</title><script src="x.js">{{ 1 }} & µ\udcff'
    ids = (name, *montage.tiles.ids[1:])
    project = replace(
        montage,
        tiles=replace(montage.tiles, ids=ids),
        seams=replace(montage.seams, ids=ids),
        provenance=replace(montage.provenance, files=(name,)),
    )
    problem = dict.fromkeys(("kind", "severity", "what", "try"), name) | {"tiles": [name]}
    report = {"trusted": False, "warnings": [name], "notes": [name], "problems": [problem]}
    found = page(project, report | {"omissions": [{"text": name, "names": [name]}]})
    for part in ("verdict", "section-1", "seam-1", "problems", "notes", "omissions"):
        assert name[:-1] in found.text[part]
    assert not [tag for _, tag, each in found.tags if tag in ("script", "link") or "src" in each]
    links = [each["href"] for *_, each in found.tags if "href" in each]
    assert links and all(link.startswith(("#", "data:image/")) for link in links)


def test_the_ending_chooses_between_a_page_and_json(montage, tmp_path):
    for name in ("report.HTM", "report.json"):
        save_report(montage, SOUND, tmp_path / name)
    assert "Nothing speaks against" in Page(tmp_path / "report.HTM").text["verdict"]
    assert json.loads((tmp_path / "report.json").read_text()) == SOUND
    with pytest.raises(MontageError, match="must end in .html"):
        save_html_report(montage, SOUND, tmp_path / "report.txt")


def test_somebody_elses_page_is_not_replaced(montage, tmp_path):
    (tmp_path / "index.html").write_text("<!doctype html>\n<p>Mine")
    with pytest.raises(WouldReplace):
        save_html_report(montage, SOUND, tmp_path / "index.html")
