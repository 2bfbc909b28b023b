"""What a run takes over from earlier ones, what it clears, and what it leaves alone."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import napari_montage as nm
from napari_montage.core.errors import WouldReplace
from napari_montage.formats.base.leftovers import temporary_beside
from napari_montage.volume.repairing import section_project, solve_between
from napari_montage.volume.runner import engine
from napari_montage.volume.runner.manifest import read_volume
from napari_montage.volume.runner.store import Store
from tests.volume.volumes import Case, computed


@pytest.fixture
def case(tmp_path):
    return Case(tmp_path, sections=3, side=2)


def test_the_stamp_follows_the_source(tmp_path, monkeypatch):
    package = shutil.copytree(Path(nm.__file__).parent, tmp_path / "copy")
    monkeypatch.setattr(engine, "__file__", str(package / "volume/runner/engine.py"))
    before = engine.code_stamp.__wrapped__()
    with (package / "core/solver/tile_solver.py").open("a") as file:
        file.write("_LEAST_AREA = 0.9\n")
    assert engine.code_stamp.__wrapped__() != before


def test_other_code_reuses_nothing_clears_the_old_work_and_keeps_repairs(case, monkeypatch):
    store = Store(case.out)
    with monkeypatch.context() as patch:
        for module in ("runner.engine", "pipeline"):
            patch.setattr(f"napari_montage.volume.{module}.code_stamp", lambda: "0123")
        case.align(model="rigid")
        solve_between(store, 1.0, section_project(store, read_volume(case.out), 1))
    repair, old = (store.repairs / "1.montage").read_bytes(), read_volume(case.out).sections[0]
    (store.work / "mine.txt").write_text("mine")
    report = case.align()
    assert not any(task["reused"] for task in report["tasks"].values())
    assert report["sections"][1]["state"] == "repaired"
    assert not store.path(old.placement).exists() and not list(store.done.glob("0123-*"))
    assert computed(case.align()) == {}
    assert "1.montage" in case.align(z="2")["notes"][-1]
    assert (store.repairs / "1.montage").read_bytes() == repair
    assert (store.work / "mine.txt").exists()


def test_a_run_clears_its_own_temporary_files_and_no_others(case):
    case.align()
    names = ("tiles.json", "work/x.npz", "work/done/x.json", "found-matches/0.json")
    ours = [temporary_beside(case.out / name) for name in names]
    ours += [case.out / "work/.0123456789abcdef.part", case.out / ".report.json.01234567.part"]
    others = [case.out / ".download.part", temporary_beside(case.out / "v.ome.tif")]
    for path in ours + others:
        path.parent.mkdir(exist_ok=True)
        path.write_text("half")
    case.align()
    assert sorted(case.out.rglob("*.part")) == sorted(others)


@pytest.mark.parametrize("name", ["tiles.json", "report.json"])
def test_a_strangers_file_in_an_aligned_folder_is_not_replaced(case, name):
    case.align()
    (case.out / name).write_text('{"mine": 1}')
    with pytest.raises(WouldReplace, match=f"{name} exists"):
        case.align()
    with pytest.raises(WouldReplace, match=f"{name} exists"):
        solve_between(
            Store(case.out), 1.0, section_project(Store(case.out), read_volume(case.out), 1)
        )
    assert case.align(overwrite=True)["trusted"]


def test_the_tile_file_of_a_section_that_is_not_chosen_is_spared(case):
    case.align(z="2")
    tiles = case.split("tiles", case.specs, lambda each: each["z"])
    (tiles / "part_2.json").unlink()
    (tiles / "part_2.json").hardlink_to(case.out / "tiles.json")
    with pytest.raises(WouldReplace, match="is an input"):
        case.align(tiles=tiles, z="0:1")


SCRIPT = """
import copy, logging, multiprocessing, os, sys
import cv2, dask, distributed, threadpoolctl
from napari_montage import align

def settings():
    loggers = map(logging.getLogger, ("", "distributed", "distributed.scheduler"))
    return [
        dict(os.environ),
        copy.deepcopy(dask.config.config),
        [(logger.level, list(logger.handlers)) for logger in loggers],
        multiprocessing.get_start_method(allow_none=True),
        cv2.getNumThreads(),
        {pool["num_threads"] for pool in threadpoolctl.threadpool_info()},
    ]

if __name__ == "__main__":
    before = settings()
    align(sys.argv[1], sys.argv[2], output=sys.argv[3], workers=1, stages="montage")
    assert settings() == before
"""


def test_a_script_keeps_its_process_wide_settings(case):
    (script := case.folder / "script.py").write_text(SCRIPT)
    line = [sys.executable, script, case.tiles, case.matches, case.out]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
