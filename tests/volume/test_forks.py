"""Forked workers. Each case runs in a new process, since that of the tests has threads."""

import json
import subprocess
import sys

import psutil
import pytest

from tests.volume.test_cluster import wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks its workers.")

SCRIPT = """
import json, os, sys, time
from functools import partial
from pathlib import Path
from napari_montage.core.errors import MontageError
from napari_montage.volume.runner.forks import forked

def square(k):
    return k * k

def die_once(mark):
    if not mark.exists():
        mark.touch()
        os.kill(os.getpid(), 9)
    return "second try"

def die():
    os.kill(os.getpid(), 9)

def wait(mark):
    mark.touch()
    time.sleep(600)

def run(forks, *jobs):
    try:
        return [result for _, result in sorted(forks.finished(dict(enumerate(jobs))))]
    except (MontageError, ValueError) as error:
        return f"{type(error).__name__}: {error}"

mark, squares = Path(sys.argv[1]), [partial(square, k) for k in range(5)]
with forked(2) as forks:
    print(json.dumps(%s))
"""


def start(tmp_path, expression):
    line = [sys.executable, "-c", SCRIPT % expression, tmp_path / "mark"]
    return subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def value_of(tmp_path, expression):
    with start(tmp_path, expression) as process:
        output, errors = process.communicate(timeout=120)
    assert (process.returncode, errors) == (0, "")
    return json.loads(output)


def test_both_workers_work_and_an_error_comes_back(tmp_path):
    runs = "run(forks, *squares), run(forks, os.getpid, os.getpid), run(forks, partial(int, 'x'))"
    squares, processes, error = value_of(tmp_path, f"[{runs}]")
    assert squares == [0, 1, 4, 9, 16]
    assert len(set(processes)) == 2
    assert error.startswith("ValueError: invalid literal")


def test_the_job_of_a_dead_worker_goes_to_another_until_none_is_left(tmp_path):
    runs = "run(forks, partial(die_once, mark), *squares), run(forks, *squares), run(forks, die)"
    first, second, last = value_of(tmp_path, f"[{runs}]")
    assert first == ["second try", *second] and second == [0, 1, 4, 9, 16]
    assert last.startswith("MontageError: Worker after worker died")


def test_a_killed_command_leaves_neither_a_busy_worker_nor_an_idle_one(tmp_path):
    with start(tmp_path, "run(forks, partial(wait, mark))") as process:
        wait_for((tmp_path / "mark").exists)
        workers = psutil.Process(process.pid).children()
        process.kill()
        assert process.communicate(timeout=60) == ("", "")  # They share its output until they end.
    assert len(workers) == 2
