"""The dock shows the figures and the doubts of the open section, and no others."""

from dataclasses import replace

import numpy as np
import pytest
from qtpy.QtCore import Qt

from napari_montage.core.records.ledger import Omission
from tests.helpers import (
    keeping,
    section,
)


def without_matches(project):
    return keeping(project, np.zeros(len(project.matches), bool))


def with_omissions(project, *omissions):
    return replace(project, provenance=replace(project.provenance, omissions=omissions))


def test_the_figures_follow_the_open_section_and_need_matches(user):
    panel, legend = user.dock.lam, user.dock.legend
    user.open(section()[0])
    first = user.project.solution.lam
    user.qtbot.keyClicks(panel.number, "12")  # Typed, and never entered.
    user.open(section(2, 4, seed=1, noise_px=2.0)[0])
    lam = user.project.solution.lam
    assert lam != pytest.approx(first, rel=0.1)
    assert float(panel.number.text()) == pytest.approx(lam, rel=1e-5)
    assert [m.value() for m in panel.plot.markers] == pytest.approx([np.log10(lam)] * 2)
    assert (
        f"Residual {user.project.solution.quality.mean_residual_px:.2f} px" in panel.figures.text()
    )
    assert legend.tiles.texts

    user.open(without_matches(section()[0]))
    for key in (None, "Shift+F"):  # A frozen tile makes the dock solve.
        if key:
            user.click(user.at("r1_c1"))
            user.key(key)
            assert user.project.controls.frozen.sum() == 1
        assert (panel.figures.text(), panel.number.text(), legend.line.text()) == ("", "", "")
        assert not (panel.plot.bars.isVisible() or legend.tiles.texts)
        assert not any(marker.isVisible() for marker in panel.plot.markers)
        assert "0.00" not in user.dock.solve.status.text() + user.dock.activity.message.text()


def test_the_ledger_is_shown_as_plain_text_and_no_clean_bill_beside_it(user):
    lost = Omission(kind="file", number=1, text="<b>a.png</b> is left out.")
    asked = Omission(kind="section", number=1, text="Section 2 was not chosen.", asked=True)
    dock = user.dock
    user.open(with_omissions(section()[0], asked))
    assert asked.text in dock.input.notes.text()
    assert user.verdict == "Unchecked"
    assert dock.problems.detail.text() == "The solve found no problem."
    for project in (without_matches(section()[0]), section()[0]):
        user.open(with_omissions(project, lost, asked))
        for label in (dock.badge.why, dock.input.left_out, dock.problems.detail):
            assert lost.text in label.text()
            assert label.textFormat() == Qt.TextFormat.PlainText
    assert user.verdict == "Not ready"
