import json
import shutil
import zipfile
from pathlib import Path

import cv2
import numpy as np
import pytest

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.core.geometry.affines import IDENTITY, followed_by
from napari_montage.drawing.scene import Scene
from napari_montage.simulate.section import Grid
from napari_montage.simulate.stack import Stack, write_stack
from napari_montage.volume.dense.by_hand import shown_repairs
from napari_montage.volume.fit.maps import fit_maps
from napari_montage.volume.fit.measuring import figures_of, maps_between
from napari_montage.volume.order.applying import align_in_order
from napari_montage.volume.outputs.reporting import report_of, summary
from napari_montage.volume.repairing import section_project, solve_between, solve_field
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import read_volume
from napari_montage.volume.runner.store import Store
from tests.volume.volumes import aligned, computed, corners, error, furthest, sections_of

SIDE, ROUGH = 448, ("montage", "rough")


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """Twelve sections of one tile each."""
    folder = tmp_path_factory.mktemp("source")
    grid = Grid(rows=1, columns=1, size=(SIDE, SIDE))
    write_stack(folder, Stack(sections=12, grid=grid, thickness_px=4), np.random.default_rng(0))
    return folder


def listed(source, folder, true_z, change=None):
    """Write some sections under the z 0, 1, 2 ..., with some of their images changed."""
    specs, written = json.loads((source / "tiles.json").read_text()), []
    for z, true in enumerate(true_z):
        image = cv2.imread(str(source / f"images/z{true}_r0_c0.png"), cv2.IMREAD_GRAYSCALE)
        cv2.imwrite(str(path := folder / f"{z}.png"), (change or {}).get(z, np.copy)(image))
        levels = {"0": {"imageUrl": path.as_uri()}}
        written.append(specs[true] | {"tileId": f"s{z}", "z": z, "mipmapLevels": levels})
    (folder / "tiles.json").write_text(json.dumps(written))
    return folder / "tiles.json"


def warped(image):
    y, x = np.indices(image.shape, np.float32)
    moved = x + 9 * np.sin(y / 55), y + 9 * np.sin(x / 55)
    return cv2.remap(image, *moved, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)


@pytest.mark.parametrize("shift", [(3.0, -2.0), (-30.0, 24.0)])
def test_the_maps_give_the_shift_that_remains_also_beyond_the_first_reach(source, shift):
    truth = nm.load(source / "truth.json")
    moved = followed_by(truth.stage, IDENTITY + [shift, (0, 0), (0, 0)])
    a = Scene(tiles=truth.tiles, transforms=truth.stage, rows=np.array([0]))
    maps = maps_between(a, Scene(tiles=truth.tiles, transforms=moved, rows=np.array([1])), 1.0)
    assert np.nanmedian(maps.shift, (0, 1)) == pytest.approx(shift, abs=1.5)
    fit = figures_of(maps, 1.0)
    assert fit.found > 0.7 * fit.cells and fit.best_likeness > fit.likeness + 0.1
    assert (fit.share_off > 0.9) == (fit.far_cells > 9) == (shift[0] < 0)


def test_maps_do_not_depend_on_the_blocks(source, monkeypatch):
    truth = nm.load(source / "truth.json")
    a, b = (Scene(tiles=truth.tiles, transforms=truth.stage, rows=np.array([k])) for k in (0, 1))
    whole = maps_between(a, b, 1.0)
    monkeypatch.setattr("napari_montage.matching.across.comparing._BLOCK", 3)
    in_blocks = maps_between(a, b, 1.0)
    assert np.allclose(in_blocks.likeness, whole.likeness, atol=0.03, equal_nan=True)
    assert np.nanquantile(abs(in_blocks.shift - whole.shift), 0.95) < 0.3


def test_a_warp_is_untrusted_and_shown_where_it_is(source, tmp_path, capsys):
    out = tmp_path / "out"
    report = aligned(listed(source, tmp_path, range(3), {2: warped}), None, out, stages=ROUGH)
    good, off = report["fit"]["pairs"]
    assert (good["state"], off["state"], off["z"]) == ("good", "off", [1, 2])
    assert good["shift_median_px"] < 2 < 5 < off["shift_median_px"]
    assert "do not fit each other" in summary(report)[-1] and "--dense" in summary(report)[-1]
    assert not report["trusted"] and report["order"]["findings"] == []
    maps = fit_maps(Store(out), read_volume(out), 1)
    rows, columns = np.nonzero(np.isfinite(maps.likeness))
    middle = maps.origin + maps.spacing * np.array([columns.mean(), rows.mean()])
    assert abs(complex(*middle) - corners(out)["s1"].mean()) < maps.spacing
    assert fit_maps(Store(out), read_volume(out), 2) is None

    shutil.copy(source / "images/z2_r0_c0.png", tmp_path / "2.png")
    assert main(["check", str(out)]) == 0
    assert "2 pairs of sections: 2 good." in capsys.readouterr().out
    repaired = solve_between(Store(out), 2.0, section_project(Store(out), read_volume(out), 2))
    assert repaired.sections[1].fit.shift_median_px < 5


def test_without_images_the_fit_is_said_to_be_unchecked(case):
    report = case.align()
    assert (report["fit"], report["order"]["checked"], report["trusted"]) == (None, False, True)
    assert any("fit and the order of the sections are unchecked" in s for s in summary(report))


def test_a_sound_stack_needs_no_check_of_its_order(source, tmp_path):
    report = aligned(source / "tiles.json", None, tmp_path, z="0:4", depth=1, stages=ROUGH)
    assert report["trusted"] and report["fit"]["states"] == {"good": 4}
    assert report["order"]["checked"] and "Checking the order" not in computed(report)


def test_faults_of_the_order_are_named_and_mended(source, tmp_path):
    true_z, out = [0, 2, 1, 3, 4, 4, 5, 6, 8, 9, 10], tmp_path / "out"
    tiles = listed(source, tmp_path, true_z, {9: np.fliplr})
    report = aligned(tiles, None, out, depth=1, stages=ROUGH)
    order = report["order"]
    assert [(each["kind"], each["z"]) for each in order["findings"]] == [
        ("swapped", [1, 2]),
        ("duplicate", [4, 5]),
        ("lost", [7, 8]),
    ]
    assert (order["likely"], order["mirrored"]) == ("0,2,1,3,4,6,7,gap,8:10", [9])
    assert f"--section-order {order['likely']}" in summary(report)[-1]
    assert "Turned over, as a mirror image: section 9." in report["notes"]

    report = align_in_order(Engine(Store(out)))
    assert report["trusted"] and report["lost_between"] == [[6, 8]]
    result, truth = nm.load(out / "tiles.json"), corners(source / "truth.json")
    assert result.tiles.z.tolist() == [true_z[int(name[1:])] for name in result.tiles.ids]
    truth = {name: truth[f"z{true_z[int(name[1:])]}_r0_c0"] for name in result.tiles.ids}
    truth["s9"] = truth["s9"][[1, 0, 3, 2]]
    assert error(corners(out), truth) < 8  # Ten rough links in a chain.


def test_sections_that_do_not_overlap_are_not_trusted(source, tmp_path):
    tiles = listed(source, tmp_path, [0, 1])
    specs = json.loads(tiles.read_text())
    specs[1]["transforms"]["specList"][-1]["dataString"] = "1 0 0 1 5000 0"
    tiles.write_text(json.dumps(specs))
    report = aligned(tiles, None, tmp_path / "out", stages=("seamless",))
    (warning,) = report["warnings"]
    assert warning.startswith("Sections 0–1 do not overlap in the volume.")
    assert not report["order"]["checked"]


def test_a_frozen_section_stays_frozen_under_its_new_z(case):
    case.align(freeze_sections="1", stiffen_sections=(("2", 3.0),), stages=ROUGH)
    align_in_order(Engine(Store(case.out)), "0,2,1,3:")
    sections = read_volume(case.out).sections
    assert [(s.input_z, s.frozen, s.stiffness) for s in sections[1:3]] == [
        (2, False, 3),
        (1, True, 1),
    ]


def test_an_order_carries_given_matches_and_repairs_along(case):
    case.align()
    store = Store(case.out)
    solve_between(store, 1.0, section_project(store, read_volume(case.out), 1))
    report = case.align(section_order="0,2,1,3,gap,4")
    assert [(row["z"], row["state"]) for row in report["sections"]] == [
        (0, "aligned"),
        (1, "aligned"),
        (2, "repaired"),
        (3, "aligned"),
        (5, "aligned"),
    ]
    assert report["trusted"] and report["order"]["renumbered"] == [[2, 1], [1, 2], [4, 5]]
    z = {spec["tileId"]: spec["z"] for spec in json.loads((case.out / "tiles.json").read_text())}
    assert (z["s1_r0_c0"], z["s2_r0_c0"]) == (2, 1) and case.error(without=[5]) < 2


def test_given_matches_show_a_mirrored_section_also_after_its_repair(case):
    for spec in (spec for spec in case.specs if spec["z"] == 2):
        leaf = spec["transforms"]["specList"][-1]
        *linear, x, y = leaf["dataString"].split()
        leaf["dataString"] = " ".join([*linear, str(-float(x)), y])
    for pair in case.pairs:
        for end in (end for end, z in zip("pq", sections_of(pair), strict=True) if z == 2):
            pair["matches"][end][0] = [512 - x for x in pair["matches"][end][0]]
    case.truth |= {k: v[[1, 0, 3, 2]] for k, v in case.truth.items() if k.startswith("s2")}
    case.write()
    report = case.align()
    assert report["trusted"] and report["order"]["mirrored"] == [2] and case.error() < 2
    store = Store(case.out)
    solve_between(store, 2.0, section_project(store, read_volume(case.out), 2))
    assert case.align()["order"]["mirrored"] == [2] and case.error() < 2


def test_a_volume_of_format_2_opens_with_its_order_its_fit_and_its_repairs(tmp_path):
    """Three dense sections in reversed order, with a drawn fold and a pair of landmarks."""
    with zipfile.ZipFile(Path(__file__).parents[1] / "fixtures/volume-2.zip") as archive:
        archive.extractall(tmp_path)
    store = Store(tmp_path / "out")
    volume, before = read_volume(store.folder), corners(store.folder)
    assert [section.input_z for section in volume.sections] == [2, 1, 0]
    report = report_of(volume)
    assert report["trusted"] and report["fit"]["states"] == {"good": 2}
    assert [(fold["z"], fold["kind"], fold["state"]) for fold in report["folds"]] == [
        (1, "drawn", "cut")
    ]
    assert np.nanmedian(fit_maps(store, volume, 0).distance) == pytest.approx(0.8, abs=0.2)
    assert shown_repairs(store, volume, 2).other_z.tolist() == [1]
    assert solve_field(Engine(store), 2.0).sections[1].fit.shift_median_px < 2
    assert furthest(before, corners(store.folder)) < 2
