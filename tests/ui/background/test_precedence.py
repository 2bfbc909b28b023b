"""The turns that threads take with the GIL."""

import sys
from types import SimpleNamespace

import pytest

from napari_montage.ui.background import precedence
from napari_montage.ui.background.precedence import yielding_often


def test_a_switch_interval_that_the_host_sets_during_a_job_stands():
    usual = sys.getswitchinterval()
    with yielding_often():
        assert sys.getswitchinterval() < usual
        sys.setswitchinterval(0.02)
    chosen = sys.getswitchinterval()
    sys.setswitchinterval(usual)
    assert chosen == pytest.approx(0.02)


@pytest.mark.parametrize("firmly", [False, True])
def test_only_a_firm_claim_outlasts_the_patience_of_a_thread(monkeypatch, firmly):
    naps = []
    monkeypatch.setattr(precedence, "_PATIENCE_S", 0.0)
    monkeypatch.setattr(precedence, "_held_until", 0.0)
    monkeypatch.setattr(
        precedence, "time", SimpleNamespace(monotonic=lambda: sum(naps), sleep=naps.append)
    )
    precedence.claim(firmly=firmly)
    precedence.give_way()
    assert bool(naps) == firmly
