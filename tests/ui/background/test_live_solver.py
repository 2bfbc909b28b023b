"""Solving beside the GUI thread."""

import threading

import pytest
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.core.solver.tile_solver import Solver
from tests.helpers import (
    corners,
    section,
)


@pytest.fixture
def gate(monkeypatch):
    """Holds every solve, after its numbers are ready, until it is opened."""
    opened, reached, solve = threading.Event(), threading.Event(), Solver.solve

    def held(self, *arguments, **options):
        solution = solve(self, *arguments, **options)
        reached.set()
        assert opened.wait(60)
        return solution

    monkeypatch.setattr(Solver, "solve", held)
    opened.reached = reached
    yield opened
    opened.set()


def test_a_stale_result_never_replaces_a_newer_one(user, gate):
    user.hub.session.open(section(4, 4)[0])
    user.qtbot.waitUntil(gate.reached.is_set, timeout=30_000)
    user.hub.session.open(newer := section(2, 2)[0])
    sizes = []
    user.hub.solver.state_changed.connect(
        lambda: sizes.append(len(user.hub.solver.outcome.project.tiles))
    )
    gate.set()
    user.wait()
    assert sizes == [4]
    assert_array_equal(corners(user.project), corners(nm.solve(newer)))


def test_a_solve_shows_progress_and_can_be_cancelled_and_started_again(user, gate):
    user.hub.session.open(section()[0])
    user.qtbot.waitUntil(
        lambda: gate.reached.is_set() and bool(user.dock.activity.progress.text), timeout=30_000
    )
    user.press(user.dock.activity.cancel)
    gate.set()
    user.wait()
    assert user.project.solution is None
    assert "Not solved" in user.dock.solve.status.text()
    user.press(user.dock.solve.solve)
    assert user.project.solution is not None
