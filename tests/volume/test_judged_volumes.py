"""The accuracy targets for volumes, by the independent judge and by render-python."""

import json

import numpy as np
import pytest
from renderapi.resolvedtiles import ResolvedTiles
from renderapi.transform import ThinPlateSplineTransform, estimate_dstpts

import napari_montage as nm
from tests.helpers import tool
from tests.volume.volumes import aligned


def test_twenty_sections_whole_and_in_slabs(shared, tmp_path):
    tool(shared, "make_case.py", tmp_path, "--rows", 10, "--cols", 10, "--sections", 20)
    tiles, matches, out = (tmp_path / name for name in ("tiles.json", "matches.json", "out"))
    residuals = []
    for options, most in (({}, 2.5), ({"slab_size": 8, "slab_overlap": 4}, 4)):
        report = aligned(tiles, matches, out, **options)
        truth = ("--truth", tmp_path / "truth.json")
        score = json.loads(tool(shared, "judge.py", out / "tiles.json", matches, *truth))
        assert score["truth_rms"] <= most and score["area_mean"] == pytest.approx(1, abs=1e-3)
        assert report["trusted"]
        residuals.append([pair["residual_px"] for pair in report["section_pairs"]])
    assert residuals[1] == pytest.approx(residuals[0], rel=0.02)


def seams_by_render_python(path, pairs):
    resolved = ResolvedTiles(json=json.loads(path.read_text()))
    specs, gaps = {spec.tileId: spec for spec in resolved.tilespecs}, []
    for pair in pairs:
        ends = [specs[pair[f"{end}Id"]] for end in "pq"]
        if ends[0].z == ends[1].z:
            p, q = (
                estimate_dstpts(spec.tforms, np.array(pair["matches"][end]).T, resolved.transforms)
                for spec, end in zip(ends, "pq", strict=True)
            )
            gaps += np.linalg.norm(p - q, axis=1).tolist()
    return resolved, np.mean(gaps)


def test_ten_fafb_sections_jointly_and_seamless(shared, tmp_path):
    tiles, matches = (shared / "data/fafb-ten-sections" / n for n in ("tiles.json", "matches.json"))

    def judged(name, **options):
        report = aligned(tiles, matches, tmp_path, weight_across=(1.0,), **options)
        (tmp_path / "tiles.json").rename(tmp_path / name)
        return report

    assert judged("joint.json")["trusted"]
    score = json.loads(tool(shared, "judge.py", tmp_path / "joint.json", matches))
    assert score["residual_mean"] <= 2.12 and score["area_mean"] == pytest.approx(1, abs=1e-3)

    judged("montages.json", stages=("montage",))
    montages = nm.load(tmp_path / "montages.json", matches)
    m, z = montages.matches, montages.tiles.z
    wanted = abs(m.gaps(montages.stage))[z[m.p_tile] == z[m.q_tile]].mean()
    report = judged("seamless.json", seamless=True)
    resolved, found = seams_by_render_python(
        tmp_path / "seamless.json", json.loads(matches.read_text())
    )
    assert found <= 1.05 * wanted
    assert [type(each) for each in resolved.transforms] == [ThinPlateSplineTransform] * 10
    assert report["residual_across_px"] < 3.4

    joint = nm.load(tmp_path / "joint.json")
    for spec in resolved.tilespecs[::7]:
        row = joint.tiles.row_of[spec.tileId]
        corners = estimate_dstpts(spec.tforms, joint.tiles.corners[row].copy(), resolved.transforms)
        assert abs(corners - joint.stage.apply(row, joint.tiles.corners[row])).mean() < 10
        assert corners.min(0) - (spec.minX, spec.minY) == pytest.approx([6, 6], abs=6.001)
    read_back = nm.load(tmp_path / "seamless.json", matches)
    assert "spline of a seamless or dense alignment" in read_back.provenance.notes[0]
    assert not any(read_back.tiles.lenses)


@pytest.mark.usefixtures("without_cluster")
def test_undoing_a_barrel_lens_is_no_shrinking(shared, tmp_path):
    tool(shared, "make_tiles.py", tmp_path, "--lens", -20, "--rows", 3, "--cols", 3)
    settings = nm.Settings(model="polynomial3", tolerance=6)  # A cubic leaves the rims open.
    report = nm.align(tmp_path / "tiles.json", output=tmp_path / "out", settings=settings)
    assert (report["warnings"], report["mean_area"] < 0.99) == ([], True)
