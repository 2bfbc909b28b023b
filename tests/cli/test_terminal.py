import itertools
import sys

from napari_montage.cli import terminal


def test_a_log_gets_one_line_for_each_long_step(capsys, monkeypatch):
    monkeypatch.setattr(terminal.time, "monotonic", itertools.count().__next__)
    with terminal.progress_line() as progress:
        for step in ["Reading"] * 2 + ["Matching"] * 9 + ["Solving"] * 5 + ["Matching"] * 9:
            progress(step, 0.5)
    assert capsys.readouterr().err == "Matching\nSolving\n"


def test_a_terminal_gets_a_bar_with_the_time_left(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with terminal.progress_line() as progress:
        progress("Matching", 0.25)
    line = next(line for line in capsys.readouterr().err.split("\r") if "Matching" in line)
    assert "25%" in line and line.rstrip().endswith("left")
