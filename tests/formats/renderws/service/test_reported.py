"""What Render's tile specs and stacks lead to in reports and exports."""

import json

import cv2
import numpy as np
import pytest

import napari_montage as nm
from tests.formats.renderws.service.test_service import serve, volume
from tests.helpers import dump, imaged, leaf, section, spec, write_inputs


def test_matches_in_renders_frame_are_not_trusted_in_another(tmp_path):
    tiles, matches = write_inputs(section()[0], tmp_path)
    specs, same = json.loads(tiles.read_text()), leaf("1 0 0 1 0 0")
    for each in specs:
        each["transforms"]["specList"] = [same, same, *each["transforms"]["specList"], same]
    dump(tiles, specs)
    last, render = (
        nm.report(nm.solve(nm.load(tiles, matches, frame=f))) for f in ("last", "render")
    )
    assert (last["trusted"], render["trusted"]) == (False, True)
    assert "--frame render" in " ".join(last["notes"])
    assert "--frame render" in " ".join(last["warnings"])
    assert "--frame render" not in " ".join(render["notes"])


def test_an_export_without_a_solve_follows_a_warp_field(tmp_path):
    pixels = np.full((200, 300), 50, np.uint8)
    pixels[:, [49, 50, 51, 149, 150, 151]] = 250
    cv2.imwrite(str(tmp_path / "a.png"), pixels)
    data = "300 200 1 3 none 1 1 1 0 0 0 0 0 0 1 1 1 0 20 0 0 0 0"  # The middle moves by 20 px.
    field = {"className": "org.janelia.alignment.transform.AffineWarpFieldTransform"}
    tile = spec("a", {**field, "dataString": data}, width=300, height=200)
    tile["mipmapLevels"] = {"0": {"imageUrl": "a.png"}}
    nm.render(nm.load(dump(tmp_path / "t.json", [tile])), tmp_path / "out.png")
    bright = np.flatnonzero(cv2.imread(str(tmp_path / "out.png"), 0)[100] > 150)
    assert bright[bright > 120].mean() - bright[bright < 120].mean() == pytest.approx(120, abs=1.5)


def test_the_resolution_of_a_stack_scales_an_exported_volume(server, tmp_path):
    urls = serve(server, tmp_path, *volume(tmp_path, imaged(tmp_path / "i", 1, 2)[0], (1.0, 2.0)))
    nm.render(nm.load(urls[0]), tmp_path / "v.ome.zarr")
    attributes = json.loads(next((tmp_path / "v.ome.zarr").glob(".zattrs")).read_text())
    level = attributes["multiscales"][0]["datasets"][0]
    assert level["coordinateTransformations"][0]["scale"] == [40, 4, 4]


def test_what_the_server_holds_besides_is_reported_once(server, tmp_path):
    urls = serve(server, tmp_path, *volume(tmp_path, section(2, 2)[0]))
    single = nm.report(nm.solve(nm.load(*urls, z=2)))
    aligned = nm.align(*urls, output=tmp_path / "out", z=2, stages="montage", workers=1)
    for report in (single, aligned):
        entries = {(o["kind"], *o["names"]) for o in report["omissions"] if o["names"]}
        assert entries == {("section", "1", "3.5"), ("match", "1.0", "3.5")}
    assert single["trusted"]
    whole = nm.align(*urls, output=tmp_path / "all", stages="montage", workers=1)
    assert [o for o in whole["omissions"] if o["kind"] == "section"] == []
