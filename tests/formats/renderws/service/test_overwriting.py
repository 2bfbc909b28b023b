"""Replacing sections of a stack loses nothing, however it ends."""

import copy
import json
import re
from pathlib import Path

import pytest

from napari_montage import MontageError
from napari_montage.formats.renderws.service import write_stack
from tests.helpers import leaf, spec
from tests.render_server import SHARED, TILES

OLD, NEW = leaf("1 0 0 1 0 0"), leaf("1 0 0 1 9 9")
REF = {"type": "ref", "refId": "lens"}


def collection(z, names, *transforms, **shared):
    return {SHARED: shared, TILES: {name: spec(name, *transforms, z=z) for name in names}}


def old_stack(server, version=None):
    """Sections 1, 2 and 8, of which the last shares a lens."""
    tiles = {
        **collection(1.0, "abc", OLD)[TILES],
        **collection(2.0, "def", OLD)[TILES],
        **collection(8.0, "xy", REF, OLD)[TILES],
    }
    url = server.add_stack("out", {SHARED: {"lens": {**OLD, "id": "lens"}}, TILES: tiles}, version)
    return url, copy.deepcopy(server.stack("out"))


def update():
    return [collection(1.0, "abg", NEW), collection(2.0, "de", NEW)]


def copied_tiles(text):
    files = re.search(r"A copy of the old tiles is in (.*)\.$", text)[1].split(", ")
    return {k: v for file in files for k, v in json.loads(Path(file).read_text())[TILES].items()}


def left_on_disk(tmp_path):
    return list((tmp_path / "backup").iterdir())


def test_old_tiles_are_deleted_only_after_the_new_have_arrived(server, tmp_path):
    url, _ = old_stack(server)
    assert write_stack(url, update(), [], overwrite=True) == []
    assert [(method, path.partition("/out/")[2]) for method, path in server.writes] == [
        ("PUT", "state/LOADING"),
        ("PUT", "resolvedTiles?deriveData=true"),
        ("DELETE", "tile/c"),
        ("PUT", "resolvedTiles?deriveData=true"),
        ("DELETE", "tile/f"),
        ("PUT", "state/COMPLETE"),
    ]
    assert (set(server.stack("out").tiles), left_on_disk(tmp_path)) == (set("abgdexy"), [])


def test_an_upload_may_take_longer_than_connecting_may(server, monkeypatch):
    monkeypatch.setattr("napari_montage.formats.base.web._CONNECT_TIMEOUT", 0.2)
    url, _ = old_stack(server)
    large = collection(1.0, "a", NEW)
    large[TILES]["a"]["notes"] = "n" * 2**24  # More than the sockets can buffer.
    server.pause_before_body = 0.5
    write_stack(url, [large], [], overwrite=True)
    assert server.stack("out").tiles["a"] == large[TILES]["a"]
    monkeypatch.setenv("NAPARI_MONTAGE_TIMEOUT", "0.3")
    monkeypatch.setattr("napari_montage.formats.base.web._PATIENCE", 1)
    server.pause_before_body = 60
    with pytest.raises(MontageError, match="PUT failed: no answer in 0.3 s"):
        write_stack(url, [large], [], overwrite=True)


@pytest.mark.parametrize("status", [400, 413, 500])
def test_a_refused_upload_leaves_the_stack_as_it_was(server, status):
    url, before = old_stack(server)
    server.fail("PUT", "resolvedTiles", status)
    with pytest.raises(MontageError, match="has its old tiles, and is COMPLETE"):
        write_stack(url, update(), [], overwrite=True)
    assert server.stack("out") == before


@pytest.mark.parametrize(
    ("fault", "method", "route", "after"),
    [
        ("halve", "PUT", "resolvedTiles", 0),
        ("drop", "PUT", "resolvedTiles", 0),
        ("fail", "PUT", "resolvedTiles", 1),
        ("fail", "DELETE", "tile", 0),
        ("fail", "PUT", "COMPLETE", 0),
    ],
)
def test_a_broken_upload_names_a_copy_of_the_old_sections(server, fault, method, route, after):
    url, before = old_stack(server)
    getattr(server, fault)(method, route, after=after)
    with pytest.raises(MontageError, match="LOADING") as failure:
        write_stack(url, update(), [], overwrite=True)
    assert server.stack("out").state == "LOADING"
    server.mend()
    write_stack(url, update(), [], overwrite=True)
    assert (set(server.stack("out").tiles), server.stack("out").state) == ({*"abgdexy"}, "COMPLETE")
    assert copied_tiles(str(failure.value)) == {name: before.tiles[name] for name in "abcdef"}


def test_a_stopped_upload_names_the_copy_too(server, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    url, before = old_stack(server)
    monkeypatch.setattr("napari_montage.formats.renderws.service.Stack.delete", stop)
    with pytest.raises(KeyboardInterrupt) as stopped:
        write_stack(url, update(), [], overwrite=True)
    assert copied_tiles(stopped.value.__notes__[0])["a"] == before.tiles["a"]


def failing_later():
    yield from update()
    raise MontageError("Section 3 failed.")


@pytest.mark.parametrize(
    ("sections", "text"),
    [
        (failing_later, "Section 3 failed"),
        (lambda: [*update(), {TILES: {"n": spec("n", NEW, z=None)}}], "needs a z"),
        (lambda: [collection(1.0, "ax", NEW)], "section 8 has a tile 'x' too"),
        (lambda: [collection(5.0, [*map(str, range(300)), "y"], NEW)], "section 8 has a tile 'y'"),
        (lambda: [collection(1.0, "a", REF, NEW, lens=NEW)], "section 8 uses another shared"),
    ],
)
def test_what_would_harm_the_stack_is_found_before_any_write(server, tmp_path, sections, text):
    url, _ = old_stack(server)
    with pytest.raises(MontageError, match=f"{text}.* Nothing was written"):
        write_stack(url, sections(), [], overwrite=True)
    assert (server.writes, left_on_disk(tmp_path)) == ([], [])
    assert server.asked("GET", "/tile/") < 3


def test_nothing_is_written_without_a_copy(server, tmp_path):
    url, _ = old_stack(server)
    server.fail("GET", "z/2/resolvedTiles")
    with pytest.raises(MontageError, match="500.* Nothing was written"):
        write_stack(url, update(), [], overwrite=True)
    server.mend()
    (tmp_path / "backup").rmdir()
    (tmp_path / "backup").touch()
    with pytest.raises(MontageError, match="cannot keep a copy.*NAPARI_MONTAGE_BACKUP"):
        write_stack(url, update(), [], overwrite=True)
    assert server.writes == []


def test_an_old_id_that_a_url_would_take_for_the_stack_is_refused(server):
    url = server.add_stack("out", collection(1.0, ["a", ".."], OLD))
    with pytest.raises(MontageError, match=r"cannot name the tile '\.\.'"):
        write_stack(url, update(), [], overwrite=True)
    assert server.writes == []


def test_tiles_may_change_places_among_the_sections_that_are_replaced(server):
    url, _ = old_stack(server)
    write_stack(url, [collection(1.0, "ad", NEW), collection(2.0, "be", NEW)], [], overwrite=True)
    z_of = {name: tile["z"] for name, tile in server.stack("out").tiles.items()}
    assert z_of == {"a": 1, "d": 1, "b": 2, "e": 2, "x": 8, "y": 8}


def test_a_shared_transform_is_sent_if_no_other_section_changes_with_it(server):
    url, _ = old_stack(server)
    respelled = {key: OLD[key] for key in ("dataString", "className")}
    write_stack(url, [collection(1.0, "a", REF, NEW, lens=respelled)], [], overwrite=True)
    again = [collection(z, names, REF, NEW, lens=NEW) for z, names in ((1.0, "a"), (8.0, "x"))]
    write_stack(url, again, [], overwrite=True)
    assert server.stack("out").shared == {"lens": {**NEW, "id": "lens"}}


def test_pictures_of_the_former_tiles_are_pointed_out(server):
    url, _ = old_stack(server, {"materializedBoxRootPath": "/boxes"})
    (note,) = write_stack(url, update(), [], overwrite=True)
    assert "former tiles in /boxes" in note
