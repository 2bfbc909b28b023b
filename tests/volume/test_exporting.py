"""The export of a volume: resumed after a stop, and on the workers of a scheduler."""

import os
import shutil
import subprocess

import cv2
import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.simulate.section import Grid
from napari_montage.simulate.stack import Stack, write_stack
from napari_montage.volume.outputs.exporting import export_volume
from tests.volume.test_cluster import dask_cluster, start, wait_for
from tests.volume.volumes import aligned


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stack")
    recipe = Stack(sections=6, grid=Grid(rows=1, columns=2, size=(256, 256)), lost=(3,))
    write_stack(folder, recipe, np.random.default_rng(0))
    aligned(folder / "truth.json", None, folder / "out", stages=("montage", "seamless"))
    return folder / "out"


def levels(path):
    return [array[:] for _, array in sorted(zarr.open_group(path, mode="r").arrays())]


def assert_same(a, b):
    for first, second in zip(levels(a), levels(b), strict=True):
        assert_array_equal(first, second)
    assert zarr.open_group(a, mode="r").attrs == zarr.open_group(b, mode="r").attrs


def stopped(out, target, **changes):
    """Stop an export in the third of its five sections."""

    def progress(step, share):
        if step == "Drawing sections" and share >= 0.4:
            raise KeyboardInterrupt

    nothing = dict.fromkeys(["sections", "region", "thickness_nm", "images"])
    with pytest.raises(KeyboardInterrupt):
        export_volume(out, target, changes, overwrite=False, progress=progress, **nothing)


def test_a_stopped_export_resumes_unless_an_option_or_an_image_has_changed(out, tmp_path):
    target, whole = tmp_path / "v.ome.zarr", tmp_path / "whole.ome.zarr"
    nm.render_volume(out, whole)
    nm.render_volume(out, tmp_path / "4.png", z=4)
    assert_array_equal(levels(whole)[0][4], cv2.imread(str(tmp_path / "4.png"), 0))
    stopped(out, target)
    assert not target.exists()
    assert nm.render_volume(out, target)[0].endswith("An earlier run had drawn 2 sections of it.")
    assert_same(target, whole)

    stopped(out, target, blend="hard")
    assert_same(target, whole)
    assert "earlier" not in nm.render_volume(out, target)[0]
    assert_same(target, whole)

    stopped(out, target)
    image = out.parent / "images/z0_r0_c0.png"
    shutil.copy(image, tmp_path / "kept.png")
    cv2.imwrite(str(image), cv2.imread(str(image), 0) // 2 + 1)
    assert "earlier" not in nm.render_volume(out, target)[0]
    shutil.move(tmp_path / "kept.png", image)
    assert levels(target)[0][0].mean() < 0.9 * levels(whole)[0][0].mean()
    assert sorted(os.listdir(tmp_path)) == ["4.png", "v.ome.zarr", "whole.ome.zarr"]


def test_workers_take_up_a_killed_export_and_give_the_same_pixels(out, tmp_path):
    target, flags = tmp_path / "v.ome.zarr", ["--scale", 3, "--zarr-version", "0.5", "--flat-field"]
    here = nm.render_volume(
        out, tmp_path / "here.ome.zarr", scale=3, zarr_version="0.5", flat_field=True
    )
    with dask_cluster(tmp_path, workers=2) as (address, _):
        line = ["render", out, "-o", target, *flags, "--scheduler", address]
        with start("napari_montage", *line, stderr=subprocess.DEVNULL) as process:
            wait_for(lambda: any(tmp_path.glob(".v.*.unfinished/work/done/*.json")))
            process.kill()
        assert not target.exists()
        there = nm.render_volume(
            out, target, scale=3, zarr_version="0.5", flat_field=True, scheduler=address
        )
    assert "An earlier run had drawn" in there[0] and there[1:] == here[1:]
    assert len(levels(target)) == 2
    assert_same(target, tmp_path / "here.ome.zarr")


@pytest.mark.parametrize(
    ("source", "name", "workers", "cause"),
    [
        ("", "a.png", 2, "workers can only write an .ome.zarr"),
        ("", "a.ome.zarr", -1, "workers is -1"),
        ("../truth.json", "a.ome.zarr", 2, "for the output folder of align"),
    ],
)
def test_workers_are_refused_where_they_cannot_help(
    out, tmp_path, capsys, source, name, workers, cause
):
    line = ["render", out / source, "--z", 0, "-o", tmp_path / name, "--workers", workers]
    assert main(list(map(str, line))) == 1
    assert cause in capsys.readouterr().err and not os.listdir(tmp_path)


@pytest.mark.parametrize(("text", "cause"), [("{}", "no scheduler file"), ("{", "column 2")])
def test_a_damaged_scheduler_file_is_named(out, tmp_path, text, cause):
    (file := tmp_path / "scheduler.json").write_text(text)
    with pytest.raises(nm.MontageError, match=f"scheduler.json.*{cause}"):
        nm.render_volume(out, tmp_path / "a.ome.zarr", z=0, scheduler=str(file))
