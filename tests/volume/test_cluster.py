"""Real processes: the cluster that starts by itself, and a scheduler with two workers."""

import json
import re
import subprocess
import sys
import time
from contextlib import contextmanager

import psutil
import pytest

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.volume.runner.cluster import Cluster
from tests.volume.volumes import Case, computed, corners, furthest


def wait_for(condition, seconds=120):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.02)


def start(*arguments, **more):
    return subprocess.Popen([sys.executable, "-m", *map(str, arguments)], **more)


def command(case, out, *flags):
    line = ["align", case.tiles, case.matches, "-o", out, "--slab-size", 8, "--seamless", *flags]
    return start("napari_montage", *line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def remarks(errors):
    return [line for line in errors.splitlines() if not re.fullmatch(r".+: [\d,]+ tasks?", line)]


def tasks_done(out):
    return len(list(out.glob("work/done/*.json")))


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    made = Case(tmp_path_factory.mktemp("volume"), sections=20)
    with command(made, made.out) as process:
        output, errors = process.communicate()
    assert process.returncode == 0
    assert errors.count("Montages: ") == 1 and "%" not in errors and remarks(errors) == []
    assert output.endswith("Nothing speaks against this result.\n")
    return made


@contextmanager
def dask_cluster(folder, workers, lacking=None):
    """Give the scheduler's address and the processes. Some kind may lack this package."""
    file, processes = folder / "scheduler.json", []
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    (folder / "napari_montage.py").write_text("raise ModuleNotFoundError('napari_montage')")

    def dask(kind, *flags):
        place = folder if kind == lacking else None  # Python looks for modules there first.
        processes.append(start("dask", kind, *local, *flags, cwd=place, stderr=subprocess.DEVNULL))

    try:
        dask("scheduler", "--port", 0, "--scheduler-file", file)
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        for _ in range(workers):
            dask("worker", address, "--nthreads", 1, "--no-nanny", "--local-directory", folder)
        from distributed import Client

        with Client(address) as client:
            client.wait_for_workers(workers, timeout=120)
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.fixture
def cluster(tmp_path):
    with dask_cluster(tmp_path, workers=2) as started:
        yield started


def same(a, b):
    return (a / "tiles.json").read_bytes() == (b / "tiles.json").read_bytes()


def test_named_workers_are_those_of_dask_and_give_the_same_result(case, tmp_path):
    assert not Cluster(workers=2, may_fork=True).forks
    with command(case, tmp_path, "--workers", 2) as process:
        _, errors = process.communicate()
    assert (process.returncode, remarks(errors)) == (0, [])
    assert same(tmp_path, case.out)


def test_a_scheduler_with_two_workers_gives_the_local_result(case, cluster, tmp_path):
    options = {"output": tmp_path / "out", "scheduler": cluster[0], "slab_size": 8}
    report = nm.align(case.tiles, case.matches, seamless=True, **options)
    assert computed(report)["Montages"] == 20
    assert same(tmp_path / "out", case.out)


def test_so_it_does_when_a_worker_is_killed_midway(case, cluster, tmp_path):
    out = tmp_path / "out"
    with command(case, out, "--scheduler", tmp_path / "scheduler.json") as process:
        wait_for(lambda: tasks_done(out) > 8)
        cluster[1][1].kill()
        assert tasks_done(out) < tasks_done(case.out) / 2
        _, errors = process.communicate()
    assert process.returncode == 0, errors
    assert same(out, case.out)


def test_a_scheduler_that_dies_gives_a_message(case, cluster, tmp_path):
    with command(case, tmp_path / "out", "--scheduler", cluster[0]) as process:
        wait_for(lambda: tasks_done(tmp_path / "out") > 8)
        cluster[1][0].kill()
        _, errors = process.communicate(timeout=120)
    assert process.returncode == 1
    assert "Finished work is kept" in errors and "Traceback" not in errors


def test_a_stopped_run_leaves_no_worker_and_resumes(case, tmp_path):
    out = tmp_path / "out"
    with command(case, out) as process:
        wait_for(lambda: tasks_done(out) > 25)
        workers = psutil.Process(process.pid).children(recursive=True)
        process.terminate()
        _, errors = process.communicate()
    assert (process.returncode, remarks(errors)) == (130, ["Stopped."])
    assert len(workers) >= 1
    wait_for(lambda: all(not w.is_running() or w.status() == "zombie" for w in workers), 20)
    assert not (out / "tiles.json").exists()
    report = case.align(out=out, slab_size=8, seamless=True)
    assert "Montages" not in computed(report)
    assert furthest(corners(out), corners(case.out)) < 1e-6


def test_a_fault_on_a_worker_reaches_the_user_without_a_traceback(case, tmp_path):
    with command(case, tmp_path, "--solver", "iterative", "--max-iterations", 1) as process:
        _, errors = process.communicate()
    assert process.returncode == 1
    (message,) = remarks(errors)
    assert message.startswith("error: The iterative solve has not converged")


@pytest.mark.parametrize("lacking", ["scheduler", "worker"])
def test_a_cluster_that_lacks_the_package_gives_one_line(tmp_path, capsys, lacking):
    small = Case(tmp_path, sections=1, side=2)
    with dask_cluster(tmp_path, 1, lacking) as (address, _):
        line = ["align", small.tiles, small.matches, "-o", small.out, "--scheduler", address]
        assert main(list(map(str, line))) == 1
    (message,) = remarks(capsys.readouterr().err)
    assert f"{lacking} cannot load napari-montage" in message
