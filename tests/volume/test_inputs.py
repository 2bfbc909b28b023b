import gzip
import json
import shutil
import zipfile

import pytest

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.core.errors import MontageError
from napari_montage.formats.matches import batches
from napari_montage.formats.recognise import read_matches
from napari_montage.volume.repairing import section_project, solve_between
from napari_montage.volume.runner.manifest import read_volume
from napari_montage.volume.runner.store import Store
from tests.helpers import FIXTURES, leaf
from tests.render_server import RenderServer
from tests.volume.volumes import Case, computed, corners, error, furthest, sections_of


def result(folder):
    return (folder / "tiles.json").read_bytes()


def test_folders_of_files_by_section_give_what_single_files_do(case):
    case.align()
    tiles = case.split("tiles", case.specs, lambda each: each["z"])
    matches = case.split("matches", case.pairs, lambda pair: sections_of(pair)[1])
    (tiles / "notes.md").write_text("Cut on a Monday.")
    (matches / "none.json").write_text("[]")
    case.align(tiles=tiles, matches=matches, out=case.folder / "split")
    assert result(case.folder / "split") == result(case.out)
    (matches / "part_9.json").write_text("")
    with pytest.raises(MontageError, match=r"part_9\.json: the file is empty"):
        case.align(tiles=tiles, matches=matches)
    (tiles / "part_3.json").write_text("")
    with pytest.raises(MontageError, match=r"part_3\.json: the file is empty"):
        case.align(tiles=tiles, matches=matches)
    shutil.copy(tiles / "part_2.json", tiles / "part_3.json")
    with pytest.raises(MontageError, match=r"part_2\.json and .*part_3\.json both hold section 2"):
        case.align(tiles=tiles, matches=matches)


def test_sections_that_were_saved_one_by_one_are_numbered_by_their_names(case):
    tiles, matches = case.folder / "tiles", case.folder / "matches"
    for folder, items in ((tiles, case.specs), (matches, case.pairs)):
        folder.mkdir()
        for z in range(3):
            own = [i for i in items if json.dumps(i).count(f'"s{z}_') == 1 + ("pId" in i)]
            text = json.dumps(own).replace(f'"s{z}_', '"').replace(f'"{z}.0"', '"0.0"')
            (folder / f"v2_cut{z + 9}.json").write_text(text.replace(f'"z": {z}.0', '"z": 0'))
    report = case.align(tiles=tiles, matches=matches, stages=("montage",))
    assert [row["z"] for row in report["sections"]] == [9, 10, 11]
    found = {f"s2_{name[:5]}": at for name, at in corners(case.out).items() if ".11.0" in name}
    assert error(found, {name: case.truth[name] for name in found}) < 1


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode(),
        lambda text: gzip.compress(text.encode()),
        lambda text: (
            json.dumps(json.loads(text), indent=1).replace("\n", "\r\n").encode("utf-8-sig")
        ),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("s5_r2_c2", "é}, {").encode("cp1252"),
        lambda text: text.replace('"pId": "s4', '"n": NaN, "pId": "s4').encode(),
    ],
)
def test_a_large_file_is_read_in_parts_like_a_whole(case, monkeypatch, saved):
    monkeypatch.setattr(batches, "BATCH_BYTES", 5000)
    assert len(list(batches.match_batches(case.matches))) > 20
    case.matches.write_bytes(saved(case.matches.read_text()))
    parts, whole = list(batches.match_batches(case.matches)), read_matches(case.matches)
    assert [names for part in parts for names in part.names] == whole.names
    assert [x for part in parts for x in part.columns[2]] == list(whole.columns[2])


@pytest.mark.parametrize(
    ("extra", "tasks"),
    [
        ("", 8),
        ('"n": NaN, ', 9),
        ('"note": "' + "}, {" * 2000 + '", ', 9),
        ('"more": [' + "{}, " * 2000 + "{}], ", 9),
    ],
    ids=["plain", "NaN", "cuts in strings", "cuts in nested lists"],
)
def test_workers_share_a_large_file_unless_a_part_does_not_parse(case, monkeypatch, extra, tasks):
    case.align()
    whole = (case.out / "tiles.json").read_bytes()
    case.matches.write_text(case.matches.read_text().replace('"pId": "s4', extra + '"pId": "s4'))
    monkeypatch.setattr(batches, "BATCH_BYTES", 5000)
    assert computed(case.align())["Reading matches"] == tasks
    assert (case.out / "tiles.json").read_bytes() == whole


def test_faults_of_the_input_are_named(case, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_BYTES", 5000)
    text = case.matches.read_text()
    for content, message in (
        (text[:-200], r"matches\.json, line 1, column \d+: not valid JSON.*cut short"),
        (text.replace('"s', '"t'), "no usable match: no tile has an id such as 't0_r0_c0'"),
        (text.replace('"w": [1.0', '"w": [-1.0'), "pair 's0_r0_c0' and .* negative weight"),
    ):
        case.matches.write_text(content)
        with pytest.raises(MontageError, match=message):
            case.align()
    with pytest.raises(MontageError, match="no matches for these tiles, and no image"):
        case.align(matches=None)
    with pytest.raises(MontageError, match="holds point matches; the tiles come first"):
        case.align(tiles=case.matches)


def test_no_input_and_no_strangers_file_is_replaced(case):
    before = case.tiles.read_bytes()
    with pytest.raises(MontageError, match=r"tiles\.json is an input"):
        case.align(out=case.folder)
    assert case.tiles.read_bytes() == before
    case.out.mkdir()
    (case.out / "report.json").write_text("mine")
    with pytest.raises(MontageError, match=r"report\.json exists"):
        case.align()
    assert case.align(overwrite=True)["trusted"]
    with pytest.raises(MontageError, match="is an input"):
        case.align(tiles=case.out / "tiles.json")


def test_a_rerun_redoes_only_what_depends_on_a_change(tmp_path):
    case = Case(tmp_path, sections=8)
    options = {"matches": case.split("matches", case.pairs, lambda pair: sections_of(pair)[0])}
    case.align(**options)
    first = result(case.out)
    assert computed(case.align(**options)) == {}
    assert result(case.out) == first

    (options["matches"] / "part_5.json").touch()
    assert computed(case.align(**options)) == {"Reading matches": 1}
    redone = computed(case.align(**options, seamless=True))
    assert redone == {"Seamless fields": 8, "Measuring": 8, "Writing tile specs": 8}
    redone = computed(case.align(**options, weight_across=(0.5,)))
    assert redone["Slabs"] == 1 and not {"Montages", "Rough alignment"} & redone.keys()

    pairs = json.loads((options["matches"] / "part_7.json").read_text())
    (options["matches"] / "part_7.json").write_text(json.dumps(pairs[1:]))
    redone = computed(case.align(**options))
    assert [redone[k] for k in ("Reading matches", "Montages", "Judging matches across")] == [
        1,
        1,
        2,
    ]
    assert "Reading tiles" not in redone


def test_lost_work_is_done_again_and_damaged_work_is_named(case):
    case.align()
    first, sheet = result(case.out), read_volume(case.out).sections[2].montage.sheet
    (case.out / "work" / sheet).unlink()
    assert computed(case.align()) == {"Montages": 1}
    for note in (case.out / "work" / "done").iterdir():
        note.write_text("{")
    assert computed(case.align())["Montages"] == 6
    assert result(case.out) == first
    (case.out / "work" / sheet).write_bytes(b"x")
    with pytest.raises(MontageError, match=f"{sheet} is damaged. Delete it"):
        case.align(weight_across=(0.3,))


def test_lenses_shared_transforms_and_other_fields_survive(case):
    case.align(out=case.folder / "plain")
    lens = leaf("1 0 0 1 40 -30", id="lens", metaData={"labels": ["lens"]})
    for each in case.specs:
        each["transforms"]["specList"].insert(0, {"type": "ref", "refId": "lens"})
        each["note"] = "kept"
    tiles = {each["tileId"]: each for each in case.specs}
    resolved = {"transformIdToSpecMap": {"lens": lens}, "tileIdToSpecMap": tiles}
    case.tiles.write_text(json.dumps(resolved))
    case.align(frame="raw")
    written = json.loads(result(case.out))
    assert written["transformIdToSpecMap"] == {"lens": lens}
    assert {each["note"] for each in written["tileIdToSpecMap"].values()} == {"kept"}
    assert error(corners(case.out), corners(case.folder / "plain")) < 0.01


def test_a_project_file_with_its_matches_is_a_volume_too(case):
    case.align()
    nm.save(nm.load(case.tiles, case.matches), case.folder / "all.montage")
    case.align(tiles=case.folder / "all.montage", matches=None, out=case.folder / "again")
    assert furthest(corners(case.out), corners(case.folder / "again")) < 1e-6


def test_render_stacks_in_and_out(case):
    case.align(z="1:4")
    with RenderServer() as server:
        tiles, matches = server.add_stack("raw", case.tiles), server.add_matches("m", case.matches)
        options = {"tiles": tiles, "matches": matches, "z": "1:4", "out": case.folder / "web"}
        with pytest.raises(MontageError, match="is the source stack"):
            case.align(**options, stack=tiles, overwrite=True)
        case.align(**options, stack=server.stack_url("aligned"))
        assert furthest(corners(case.out), corners(case.folder / "web")) < 1e-6
        assert (
            server.stack("aligned").tiles == json.loads(result(options["out"]))["tileIdToSpecMap"]
        )
        assert server.stack("aligned").state == "COMPLETE"
        with pytest.raises(MontageError, match="the stack exists"):
            case.align(**options, stack=server.stack_url("aligned"))
        report = case.align(**options, stack=server.stack_url("smooth"), seamless=True)
        assert "Montages" not in computed(report)
        assert len(server.stack("smooth").shared) == 4
        assert not [write for write in server.writes if "/raw" in write[1]]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--slab-size 4 --slab-overlap 4", "must be above 1 and above the overlap"),
        ("--weight-across 1,0", "A weight or a stiffness is 0.0"),
        ("--weight-across nan", "A weight or a stiffness is nan"),
        ("--freeze-sections x", "'x' is no choice of sections"),
        ("--no-regularise", "without regularisation"),
        ("--workers -1", "workers is -1"),
        ("--output-stack aligned", "not the URL of a stack"),
    ],
)
def test_wrong_flags_are_refused_before_any_work(case, capsys, flags, message):
    line = ["align", case.tiles, case.matches, "-o", case.out, *flags.split()]
    assert main(list(map(str, line))) == 1
    assert message in capsys.readouterr().err
    assert not case.out.exists()


def test_a_volume_of_format_1_opens_and_can_be_repaired(tmp_path):
    with zipfile.ZipFile(FIXTURES / "volume-1.zip") as archive:
        archive.extractall(tmp_path)
    store, before = Store(tmp_path), corners(tmp_path)
    project = section_project(store, read_volume(tmp_path), 1)
    assert project.tiles.ids[0] == "s1_r0_c0" and len(project.matches) == 48
    assert solve_between(store, 1.0, project).sections[1].repaired
    assert furthest(before, corners(tmp_path)) < 1
    manifest = tmp_path / "volume.json"
    manifest.write_text(manifest.read_text().replace('"version": 2', '"version": 3'))
    with pytest.raises(MontageError, match="of format 3.*Update"):
        read_volume(tmp_path)
