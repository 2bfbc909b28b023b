"""The turns that threads take with the GIL."""

import sys

import pytest

from napari_montage.ui.background.precedence import yielding_often


def test_a_switch_interval_that_the_host_sets_during_a_job_stands():
    usual = sys.getswitchinterval()
    with yielding_often():
        assert sys.getswitchinterval() < usual
        sys.setswitchinterval(0.02)
    chosen = sys.getswitchinterval()
    sys.setswitchinterval(usual)
    assert chosen == pytest.approx(0.02)
