"""Reading from Render and writing to it, against the stand-in."""

import base64
import copy
import json
import socket
import subprocess
import sys
import time
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.formats.renderws.service import Collection, Stack, check_new_stack, write_stack
from napari_montage.images.sources.opening import image_size
from tests.helpers import corners, dump, imaged, leaf, section, spec, write_inputs
from tests.render_server import SHARED, TILES, RenderServer

VERSION = {"stackResolutionX": 4.0, "stackResolutionY": 4.0, "stackResolutionZ": 40.0}
LENS = leaf("1 0 0 1 0 0", id="lens", metaData={"labels": ["lens"]})


def volume(folder, project, z_values=(1.0, 2.0, 3.5)):
    """Repeat a section, behind a shared lens. Give the resolved collection and the pairs."""
    specs, pairs = (json.loads(file.read_text()) for file in write_inputs(project, folder))
    tiles, matches = {}, []
    for z in z_values:
        for tile in copy.deepcopy(specs):
            tile |= {"tileId": f"{z}/{tile['tileId']}", "z": z, "layout": {"sectionId": str(z)}}
            tile["transforms"]["specList"].insert(0, {"type": "ref", "refId": "lens"})
            tiles[tile["tileId"]] = tile
        for pair in pairs:
            ids = {key: f"{z}/{pair[key]}" for key in ("pId", "qId")}
            matches.append({**pair, **ids, "pGroupId": str(z), "qGroupId": str(z)})
    return {SHARED: {"lens": LENS}, TILES: tiles}, matches


def serve(server, folder, tiles, matches):
    dump(folder / "tiles.json", tiles)
    dump(folder / "matches.json", matches)
    return server.add_stack("raw", tiles, VERSION), server.add_matches("m", matches)


@pytest.fixture
def urls(server, tmp_path):
    return serve(server, tmp_path, *volume(tmp_path, section(2, 2)[0]))


@pytest.fixture
def project(urls):
    return nm.solve(nm.load(*urls))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            code = main(list(map(str, arguments)))
        except SystemExit as stop:
            code = stop.code
        return code, "".join(capsys.readouterr())

    return run


def one_tile(name, z):
    return {SHARED: {}, TILES: {name: spec(name, leaf("1 0 0 1 0 0"), z=z)}}


def test_a_round_trip_gives_the_result_of_the_files_and_leaves_the_source(server, urls, run):
    before, out = copy.deepcopy(server.stack("raw")), server.stack_url("out")
    code, text = run("solve", *urls, "-o", out, "--z", "2:")
    assert (code, text.splitlines()[0]) == (0, f"Wrote {out}")
    assert run("solve", "tiles.json", "matches.json", "-o", "out.json", "--z", "2,3.5")[0] == 0
    made, wanted = nm.load(out), nm.load("out.json")
    assert made.tiles.ids == wanted.tiles.ids
    assert set(made.tiles.z) == {2, 3.5}
    assert_allclose(corners(made, made.stage), corners(wanted, wanted.stage), atol=1e-6)
    stack = server.stack("out")
    assert (stack.state, stack.version, stack.shared) == ("COMPLETE", VERSION, {"lens": LENS})
    assert all(t["transforms"]["specList"][0]["refId"] == "lens" for t in stack.tiles.values())
    assert server.stack("raw") == before
    assert all("/stack/out" in path for _, path in server.writes)
    assert not server.asked("GET", "/z/1/|/group/1.0/")


def test_files_and_urls_mix(server, urls, tmp_path):
    files = tmp_path / "tiles.json", tmp_path / "matches.json"
    wanted = nm.load(*files, z=2)
    for inputs in ((urls[0], files[1]), (files[0], urls[1]), urls):
        assert_array_equal(nm.load(*inputs, z=[2.0]).matches.q, wanted.matches.q)
    assert not server.asked("GET", "/group/1.0/")
    nm.save(nm.solve(section()[0]), server.stack_url("out"))
    assert (len(server.stack("out").tiles), server.stack("out").version) == (9, {})
    assert Stack(urls[0]).version() == VERSION
    assert Stack(urls[0]).z_values() == [1, 2, 3.5]


def test_every_command_takes_urls_and_sections(server, tmp_path, run, monkeypatch):
    urls = serve(server, tmp_path, *volume(tmp_path, imaged(tmp_path / "i", 1, 2)[0], (1.0, 5.0)))
    assert run("match", urls[0], "--z", 5, "-o", "found.json")[0] == 0
    assert {p["pGroupId"] for p in json.loads((tmp_path / "found.json").read_text())} == {"5.0"}
    assert run("sweep", *urls, "--z", 5, "-o", "sweep.csv")[0] == 0
    assert run("render", *urls, "--z", 5, "-o", "a.png")[0] == 0
    assert image_size(str(tmp_path / "a.png"))[0] > 900
    assert run("render", *urls, "-o", "b.png") == (1, "error: Choose a section (--z) among 1, 5.\n")
    assert not server.asked("GET", "/z/1/")
    opened = []
    monkeypatch.setattr("napari_montage.cli.commands._launch", lambda *given: opened.extend(given))
    assert run("open", *urls, "--z", 1)[0] == 0
    assert (set(opened[0].tiles.z), opened[1]) == ({1}, None)


def test_a_section_of_a_saved_project_is_drawn_with_its_solution(tmp_path, run, monkeypatch):
    tiles, matches = volume(tmp_path, imaged(tmp_path / "i", 1, 2)[0], (1.0, 5.0))
    project = nm.solve(
        nm.load(dump(tmp_path / "t.json", tiles), dump(tmp_path / "m.json", matches))
    )
    nm.save(project, "p.montage")
    nm.render(project, "wanted.png", z=5)
    monkeypatch.setattr("napari_montage.workflow.solving.solve", None)  # It is not solved again.
    assert run("render", "p.montage", "--z", 5, "-o", "made.png")[0] == 0
    assert (tmp_path / "made.png").read_bytes() == (tmp_path / "wanted.png").read_bytes()
    assert "among 1, 5" in run("render", "p.montage", "--z", "1:5", "-o", "x.png")[1]
    assert "no section 2, only 1, 5" in run("render", "p.montage", "--z", 2, "-o", "x.png")[1]
    assert len(nm.load("p.montage", z=5).tiles) == 2
    assert nm.load("p.montage", z="1:5").solution is not None


@pytest.mark.parametrize("groups", [["2.0", "2.1"], ["a b/c?", "é#%41", "2", "2.0"]])
def test_the_section_ids_of_one_z_are_joined_and_quoted(server, tmp_path, groups):
    original = section(2, 2)[0]
    tiles, matches = volume(tmp_path, original, [2.0])
    group_of = {name: groups[k % len(groups)] for k, name in enumerate(tiles[TILES])}
    for name, tile in tiles[TILES].items():
        tile["layout"]["sectionId"] = group_of[name]
    for pair in matches:
        pair |= {f"{end}GroupId": group_of[pair[f"{end}Id"]] for end in "pq"}
    away = {**matches[0], "pGroupId": groups[0], "qGroupId": "9.0", "qId": "far"}
    urls = serve(server, tmp_path, tiles, [*matches, away])
    project = nm.load(*urls)
    assert_array_equal(np.sort(project.matches.p.ravel()), np.sort(original.matches.p.ravel()))
    assert project.provenance.skipped_matches == 0
    collection = Collection(urls[1])
    assert len(collection.between("9.0", groups[0]).names) == 1
    assert collection.outside("9.0").names == collection.between(groups[0], "9.0").names
    assert collection.within("9.0").names == []


def test_what_is_not_there_is_named(server, urls):
    other = server.add_matches(
        "n",
        [
            {**p, "pGroupId": "2", "qGroupId": "2"}
            for p in next(iter(server.collections.values())).values()
        ],
    )
    for inputs, z, text in (
        ((urls[0], other), 2, "tiles' groups, '2.0'. Its own groups are '2'"),
        (urls, "7:9", "no section 7:9, only 1, 2, 3.5"),
        ((server.stack_url("gone"),), None, "404: \"stack with name 'gone' does not exist"),
        ((urls[0], server.collection_url("gone")), 1, "collection 'gone' does not exist"),
        ((server.add_stack("empty", []),), 1, "the stack holds no tiles"),
        (urls[::-1], 1, "this is a stack, not a match collection"),
    ):
        with pytest.raises(nm.MontageError, match=text):
            nm.load(*inputs, z=z)


def test_the_source_is_refused_however_it_is_spelled(server, urls, project, tmp_path):
    nm.save(project, tmp_path / "p.montage")
    (tmp_path / "moved").mkdir()
    reopened = nm.load((tmp_path / "p.montage").rename(tmp_path / "moved/p.montage"))
    assert reopened.provenance.files == urls
    raw, local = urls[0], urls[0].replace("127.0.0.1", "LocalHost")
    asked = len(server.requests)
    for url in (raw, raw + "/", local, raw.replace("http://", "HTTP://me:pw@")):
        with pytest.raises(nm.MontageError, match="is the source stack"):
            nm.save(reopened, url, overwrite=True)
    assert len(server.requests) == asked


def test_a_namesake_is_refused_if_it_could_be_the_source(server, urls, project, monkeypatch):
    with RenderServer() as other:
        nm.save(project, other.stack_url("raw"))
        assert other.stack("raw").version == VERSION
        with pytest.raises(nm.MontageError, match="may be the source stack"):
            nm.save(project, other.stack_url("raw"), overwrite=True)
    monkeypatch.setattr("napari_montage.formats.renderws.service.request", None)  # None is made.
    portless = urls[0].replace(f":{server.port}", "")
    with pytest.raises(nm.MontageError, match="is the source stack"):
        check_new_stack(urls[0].replace(f":{server.port}", ":80"), [portless], overwrite=True)


def test_an_existing_stack_is_refused_before_the_work(server, urls, run, monkeypatch):
    monkeypatch.setattr("napari_montage.workflow.solving.solve", None)
    code, text = run("solve", *urls, "-o", server.add_stack("old", []))
    assert (code, "the stack exists" in text) == (1, True)
    for state in ("READ_ONLY", "OFFLINE"):
        code, text = run(
            "solve", *urls, "-o", server.add_stack("old", [], state=state), "--overwrite"
        )
        assert (code, f"the stack is {state}" in text) == (1, True)
    code, text = run("solve", *urls, "-o", server.stack_url("new").replace("v1", "v2"))
    assert (code, "/v2/owners: the server answered 404" in text) == (1, True)
    assert server.writes == []


def test_overwriting_leaves_no_stale_tile_and_keeps_other_sections(server, project):
    old = [spec(f"old{z}", leaf("1 0 0 1 0 0"), z=z) for z in (1.0, 3.5, 8.0)]
    out = server.add_stack("out", old, {"versionNotes": "mine"})
    nm.save(project, out, overwrite=True)
    excluded = (project.tiles.z == 3.5) | (np.arange(12) == 0)
    nm.save(
        replace(project, controls=replace(project.controls, excluded=excluded)), out, overwrite=True
    )
    stack = server.stack("out")
    assert set(stack.tiles) == {"old8.0", *project.tiles.ids[1:8]}
    assert (stack.state, stack.version) == ("COMPLETE", {"versionNotes": "mine"})


def test_sections_are_taken_one_at_a_time(server):
    def sections():
        for z in (0, 1, 2):
            assert server.asked("PUT", "resolvedTiles") == z
            yield one_tile(f"t{z}", z)
        raise nm.MontageError("Section 3 failed.")

    with pytest.raises(nm.MontageError, match="3 failed. .* left LOADING, with 3 sections written"):
        write_stack(server.stack_url("out"), sections(), [], overwrite=False)
    assert server.stack("out").state == "LOADING"


def test_a_stack_that_appears_during_the_work_is_left_alone(server):
    def sections():
        server.add_stack("out", [])
        yield one_tile("t", 1)

    with pytest.raises(nm.MontageError, match="the stack exists"):
        write_stack(server.stack_url("out"), sections(), [], overwrite=False)
    assert server.writes == []


def test_tiles_without_their_shared_transforms_are_refused(server, tmp_path):
    tiles, matches = volume(tmp_path, section(2, 2)[0])
    files = dump(tmp_path / "t.json", [*tiles[TILES].values()]), dump(tmp_path / "m.json", matches)
    with pytest.raises(nm.MontageError, match="needs the shared transform 'lens'"):
        nm.save(nm.solve(nm.load(*files)), server.stack_url("out"))
    shared = dump(tmp_path / "s.json", [LENS, {**LENS, "id": "unused"}])
    nm.save(nm.solve(nm.load(*files, transforms=shared)), server.stack_url("out"))
    assert server.stack("out").shared == {"lens": LENS}


@pytest.mark.parametrize(
    ("fault", "text"), [("fail", '500: "failed"'), ("drop", "broke"), ("stall", "no answer")]
)
def test_a_write_is_not_repeated_and_the_state_is_told(server, project, monkeypatch, fault, text):
    if fault == "stall":
        monkeypatch.setenv("NAPARI_MONTAGE_TIMEOUT", "0.5")
        monkeypatch.setattr("napari_montage.formats.base.web._PATIENCE", 2)
    getattr(server, fault)("PUT", "resolvedTiles", after=1)
    told = f"{text}.* left LOADING, with 1 section written; section 2 may be .* overwrite it"
    with pytest.raises(nm.MontageError, match=told):
        nm.save(project, server.stack_url("out"))
    assert server.asked("PUT", "resolvedTiles") == 2
    assert server.stack("out").state == "LOADING"
    server.mend()
    nm.save(project, server.stack_url("out"), overwrite=True)
    assert (len(server.stack("out").tiles), server.stack("out").state) == (12, "COMPLETE")


def test_a_failure_to_complete_is_told(server, project):
    server.fail("PUT", "COMPLETE", 503)
    with pytest.raises(nm.MontageError, match="has all its tiles, but may still be LOADING"):
        nm.save(project, server.stack_url("out"))
    assert server.asked("PUT", "COMPLETE") == 1


@pytest.mark.parametrize("fault", ["fail", "drop", "cut"])
def test_a_read_is_tried_three_times(server, urls, fault):
    getattr(server, fault)("GET", "zValues", times=5)
    with pytest.raises(nm.MontageError, match="tried 3 times"):
        Stack(urls[0]).z_values()
    assert len(server.requests) == 3
    assert Stack(urls[0]).z_values() == [1, 2, 3.5]


@pytest.mark.parametrize(
    ("fault", "text"), [("stall", "no answer in 0.3 s"), ("trickle", "not complete after 0.6 s")]
)
def test_a_slow_server_is_given_up(server, urls, monkeypatch, fault, text):
    monkeypatch.setenv("NAPARI_MONTAGE_TIMEOUT", "0.3")
    monkeypatch.setattr("napari_montage.formats.base.web._PATIENCE", 2)
    getattr(server, fault)("GET", "resolvedTiles")
    start = time.monotonic()
    with pytest.raises(nm.MontageError, match=text):
        Stack(urls[0]).tiles([1])
    assert time.monotonic() - start < 5
    monkeypatch.setenv("NAPARI_MONTAGE_TIMEOUT", "soon")
    with pytest.raises(nm.MontageError, match="NAPARI_MONTAGE_TIMEOUT is 'soon'"):
        nm.load(urls[0])


def test_a_port_that_does_not_listen_is_named(server, monkeypatch):
    monkeypatch.setenv("NAPARI_MONTAGE_TIMEOUT", "0.5")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = server.stack_url("s").replace(f":{server.port}", f":{deaf.getsockname()[1]}")
        with pytest.raises(nm.MontageError, match="cannot connect: .* 3 times"):
            nm.load(url)


@pytest.mark.parametrize(
    ("route", "status", "answer", "text"),
    [
        ("zValues", 200, "<html><style>p{}</style><p>Please log in</p>", 'JSON.*"Please log in"'),
        ("zValues", 200, '{"a": 1}', "not Render's JSON"),
        ("resolvedTiles", 200, "{}", "no tile specs here"),
        ("resolvedTiles", 400, "too many\ntiles\x1b", '400: "too many tiles"'),
        ("WithinGroup", 200, '[{"pId": "a"', "cut short"),
        ("WithinGroup", 200, "[1]", "entry 1: not a Render point match"),
    ],
)
def test_a_wrong_answer_is_quoted_and_not_asked_for_again(
    server, urls, route, status, answer, text
):
    server.fail("GET", route, status, answer)
    with pytest.raises(nm.MontageError, match=text):
        nm.load(*urls, z=1)
    assert server.asked("GET", route) == 1


def test_a_redirect_is_not_followed(server, urls):
    with RenderServer() as other:
        server.fail("GET", "", 307, headers={"Location": other.stack_url("raw")})
        with pytest.raises(nm.MontageError, match=f"redirects to .*:{other.port}/"):
            nm.load(urls[0])
        assert other.requests == []


@pytest.mark.parametrize(
    ("old", "new", "text"),
    [
        ("/raw", "/my-stack", "does not allow the name 'my-stack'"),
        ("/lab/", "/a__b/", "does not allow the name 'a__b'"),
        ("/raw", "/..", "does not allow the name"),
        ("/raw", "/raw/z/1", "not the URL of a stack"),
        ("/raw", "/raw?key=secret", "with no query"),
        ("/raw", "/raw?key=a@secret", "in a login"),
        ("//", "//me:secret/secret@", "write / as %2F"),
        ("/render-ws", "x/render-ws", "port is not valid"),
        ("//", "//[", "host or the port"),
    ],
)
def test_a_bad_url_is_refused_without_a_request(server, run, old, new, text):
    code, said = run("solve", server.stack_url("raw").replace(old, new), "-o", "out.json")
    assert (code, text in said, "secret" in said, server.requests) == (1, True, False, [])


def test_a_login_is_sent_but_never_shown_or_saved(server, urls, run, tmp_path, monkeypatch):
    monkeypatch.setattr("napari_montage.formats.base.web._logins", {})
    server.login = "Basic " + base64.b64encode(b"me:secret/@").decode()
    assert "401" in run("solve", *urls, "-o", "out.json")[1]
    raw, matches, out = (
        url.replace("//", "//me:secret%2F%40@") for url in (*urls, server.stack_url("out"))
    )
    results = [
        run("solve", raw, matches, "-o", "p.montage", "--report", "r.json"),
        run("solve", raw, matches, "-o", out),
        run("solve", raw, matches, "-o", out),
        run("solve", raw, matches, "-o", "x.json", "--z", 9),
        run("solve", raw, matches, out, "-o", "x.json"),
        run("sweep", raw, matches, "-o", out),
    ]
    assert [code for code, _ in results] == [0, 0, 1, 1, 2, 2]
    with zipfile.ZipFile(tmp_path / "p.montage") as archive:
        saved = archive.read("project.json").decode() + (tmp_path / "r.json").read_text()
    assert "secret" not in f"{results} {saved} {server.stack('out')}"
    with RenderServer() as other:
        nm.save(nm.load("p.montage"), other.stack_url("out"))
        assert not any("Authorization" in request.headers for request in other.requests)
    with pytest.raises(nm.MontageError, match=r"^http://127.* only solved transforms"):
        nm.save_matches(nm.load("p.montage"), matches)


def test_commands_on_files_do_not_load_the_http_library():
    code = "import sys, napari_montage.cli.commands; sys.exit('urllib3' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
