import pytest

import napari_montage as nm
from napari_montage.core.quality import finders
from napari_montage.core.quality.problems import Problem, ProblemKind, Severity
from tests.helpers import ROOT, section


def test_a_problem_keeps_its_kind_as_a_plain_string():
    problem = Problem(kind=ProblemKind.ISLAND, severity=Severity.NOTE, tiles=(0,), text="")
    assert type(problem.kind) is str
    assert problem.kind == "island"
    assert problem.advice.startswith("Drag it into place")


def test_an_unknown_kind_is_refused():
    with pytest.raises(ValueError, match="islet"):
        Problem(kind="islet", severity=Severity.NOTE, tiles=(0,), text="")


def test_every_kind_has_advice_and_is_in_the_docs():
    table = (ROOT / "docs/trust.md").read_text(encoding="utf-8")
    assert [kind for kind in ProblemKind if not kind.advice or kind not in table] == []


def test_the_fault_of_a_finder_reaches_the_verdict():
    solved = nm.solve(section(2, 2)[0])
    assert nm.report(solved)["trusted"]

    @finders.finder
    def first_tile(survey):
        yield Problem(
            kind=ProblemKind.LOOSE_TILE, severity=Severity.FAULT, tiles=(0,), text="It swings."
        )

    try:
        assert nm.report(solved)["warnings"] == ["1 loose tile."]
    finally:
        finders.FINDERS.remove(first_tile)
