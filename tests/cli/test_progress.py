import sys
import threading
from contextlib import contextmanager

import pytest

from napari_montage.cli import commands
from napari_montage.cli import progress as shown
from napari_montage.cli.main import main
from napari_montage.workflow.inputs.samples import sample_files


@pytest.fixture
def wait(monkeypatch):
    """Let some seconds pass on the clock of the progress line, with a tick in each."""
    now, ticks = [0.0], []

    @contextmanager
    def ticking(tick):
        ticks.append(tick)
        yield

    def wait(seconds):
        for _ in range(seconds):
            now[0] += 1
            ticks[-1]()

    monkeypatch.setattr(shown.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(shown, "_ticking", ticking)
    return wait


def test_a_log_gets_one_line_for_each_long_step_even_a_silent_one(capsys, wait):
    with shown.progress_line() as progress:
        wait(5)
        for step, seconds in (("Reading", 1), ("Matching", 9), ("Solving", 5), ("Matching", 9)):
            progress(step, 0.5)
            wait(seconds)
    assert capsys.readouterr().err == "Matching\nSolving\n"


def test_a_terminal_gets_a_bar_with_the_time_left(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with shown.progress_line() as progress:
        progress("Matching", 0.25)
    line = next(line for line in capsys.readouterr().err.split("\r") if "Matching" in line)
    assert "25%" in line and line.rstrip().endswith("left")


def test_a_step_that_tells_no_share_gets_a_clock_that_keeps_running(capsys, monkeypatch, wait):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with shown.progress_line() as progress:
        progress("Writing", 0.0)
        capsys.readouterr()
        wait(3)
        lines = capsys.readouterr().err.split("\r")[1:]
    assert [line.split()[0] for line in lines] == ["Writing"] * 3
    assert "%" not in "".join(lines)


def test_the_ticks_come_from_a_thread_that_ends_with_the_work(monkeypatch):
    monkeypatch.setattr(shown, "_TICK_S", 0.001)
    ticked = threading.Event()
    with shown._ticking(ticked.set):
        assert ticked.wait(60)
    assert "montage-progress" not in [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize(
    ("command", "output", "last_steps"),
    [("solve", "out.json", {"Solving", "Writing"}), ("sweep", "out.csv", {"Sweeping λ"})],
)
def test_every_long_step_of_a_command_reports(tmp_path, monkeypatch, command, output, last_steps):
    steps = set()

    @contextmanager
    def progress_line():
        yield lambda step, share: steps.add(step)

    monkeypatch.setattr(commands, "progress_line", progress_line)
    assert main([command, *map(str, sample_files("section")), "-o", str(tmp_path / output)]) == 0
    assert steps >= {"Reading tiles", "Reading matches", "Rigid prior", *last_steps}
