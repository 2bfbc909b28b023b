import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.core.records.matches import Status
from napari_montage.simulate.section import carry, write_image
from napari_montage.workflow.session import edits, winning
from napari_montage.workflow.session.history import Session, StepKind
from tests.helpers import corners, keeping, pair_rows, section, solved, touching, truth_error

MIDDLE = np.array([4])


def shown(project):
    return (project.solution or nm.solve(project).solution).transforms


def test_a_placed_tile_stays_through_later_solves_and_the_rest_keeps_its_place():
    before = solved(section()[0], lam=1e4)
    placed = edits.place(before, MIDDLE, shown(before), 1j, 50)
    for options in ({"lam": 1e4}, {"lam": 1e8}, {"model": "rigid"}, {"model": "polynomial2"}):
        after = solved(placed, **options)
        assert_allclose(corners(after)[4], corners(before)[4] * 1j + 50, atol=1e-9)
        drift = [shown(each).apply_each(before.tiles.centres) for each in (before, after)]
        assert abs(np.delete(drift[1] - drift[0], 4, 0).mean(0)).max() < 0.1
    assert_array_equal(corners(nm.solve(edits.release(placed, MIDDLE))), corners(before))


def test_matching_releases_a_placed_island():
    project, truth = section(2, 4, strain=0.0, noise_px=0.05)
    right = np.arange(8) % 4 >= 2
    project = solved(
        keeping(project, right[project.matches.p_tile] == right[project.matches.q_tile])
    )
    project = edits.place(project, np.flatnonzero(right), shown(project), 1, 300)
    p = np.array([[460.0, 40.0], [460.0, 470.0]])
    project = edits.add_matches(project, (1, 2), p, carry(truth, 1, 2, p), shown(project))
    assert not project.controls.placed.any()
    assert truth_error(nm.solve(project), truth) < 0.5


@pytest.mark.parametrize("model", ["translation", "rigid", "similarity", "affine", "polynomial2"])
def test_solving_only_the_selection_leaves_the_rest_bit_for_bit(backend, model):
    before = solved(section()[0], backend)
    project = edits.solve_only(before, MIDDLE, shown(before))
    project = edits.set_status(project, pair_rows(project, "r1_c1", "r1_c2"), Status.REJECTED)
    after = solved(project, backend, model=model).solution.transforms.coefficients
    same = (after == shown(before).padded(after.shape[1])).all((1, 2))
    assert same.tolist() == [row != 4 for row in range(9)]
    assert abs(after[4, 0] - shown(before).coefficients[4, 0]).max() < 4


def test_a_stiff_tile_deforms_less_and_a_loose_one_more():
    project, _ = section(strain=0.005)
    shear = [
        solved(nm.stiffen(project, ["r1_c1"], f), lam=1e6).solution.quality.deformation.shear[4]
        for f in (100, 1, 0.01)
    ]
    assert shear == sorted(shear)


def test_an_excluded_tile_is_neither_solved_nor_saved(tmp_path):
    project = nm.solve(edits.set_excluded(section()[0], MIDDLE, excluded=True))
    assert not project.solution.used[touching(project, "r1_c1")].any()
    report = nm.report(project)
    assert (report["excluded_tiles"], report["unconnected_tiles"]) == (["r1_c1"], [])
    assert [(each["kind"], each["severity"]) for each in report["problems"]] == [("hole", "note")]
    nm.save(project, tmp_path / "out.json")
    assert "r1_c1" not in nm.load(tmp_path / "out.json").tiles.ids


def test_a_replaced_image_rejects_the_old_matches_and_is_saved(tmp_path):
    project, _ = section()
    write_image(tmp_path / "small.png", np.zeros((5, 5), np.uint8))
    write_image(tmp_path / "new.png", np.zeros((512, 512), np.uint8))
    with pytest.raises(nm.MontageError, match="5 × 5 px"):
        edits.replace_image(project, 4, str(tmp_path / "small.png"))
    project = nm.solve(edits.replace_image(project, 4, str(tmp_path / "new.png")))
    assert ((project.matches.status == Status.REJECTED) == touching(project, "r1_c1")).all()
    for name in ("out.json", "out.txt"):
        nm.save(project, tmp_path / name)
        assert nm.load(tmp_path / name).tiles.images[4].path == str(tmp_path / "new.png")


def test_edited_matches_export(tmp_path):
    project, _ = section(1, 2)
    project = edits.set_status(project, np.array([0, 1]), Status.REJECTED)
    project = edits.add_matches(
        project, (1, 0), np.array([[1.0, 2.0]]), np.array([[411.0, 3.0]]), project.stage
    )
    nm.save(project := nm.solve(project), tmp_path / "t.json")
    nm.save_matches(project, tmp_path / "m.json")
    assert_array_equal(
        nm.load(tmp_path / "t.json", tmp_path / "m.json").matches.p, project.matches.p[2:]
    )


def test_a_stale_solution_is_dropped():
    session = Session()
    session.open(base := section(1, 2)[0])
    session.commit("λ", edits.with_settings(base, lam=5.0))
    assert not session.attach(nm.solve(base).solution, base)
    assert session.project.solution is None
    session.undo()
    assert session.attach(nm.solve(base).solution, base)
    assert (session.is_dirty, session.redo_label) == (False, "λ")


def test_a_jump_through_the_history_tells_the_kinds_of_its_steps():
    session = Session()
    session.open(base := section(1, 2)[0])
    session.commit("Lens", edits.with_settings(base, lam=5.0), kind=StepKind.LENS)
    session.commit("Back", winning.to_back(session.project, base.tiles.ids[:1]))
    assert session.last_kinds == {StepKind.BY_HAND} and session.has_edits
    session.go_to(0)
    assert session.last_kinds == {StepKind.BY_HAND, StepKind.LENS}
    session.redo()
    assert session.last_kinds == {StepKind.LENS} and not session.has_edits


def rows_of(project, n):
    return np.flatnonzero(project.matches.pair == n % len(project.matches.pairs))


EDITS = [
    lambda p, n, t: edits.set_status(p, rows_of(p, n), Status(n % 3)),
    lambda p, n, t: edits.set_status(p, rows_of(p, n)[:1], Status(n % 3)),
    lambda p, n, t: edits.set_pair_weight(p, rows_of(p, n), 10.0 ** (n % 5 - 2)),
    lambda p, n, t: edits.add_matches(
        p, (t[0], (t[0] + 1) % 6), np.array([[460.0, n]]), np.array([[50.0, n]]), shown(p)
    ),
    lambda p, n, t: edits.move_match(p, n % 84, p.matches.p[n % 84] + 3, p.matches.q[n % 84]),
    lambda p, n, t: edits.place(p, t, shown(p), np.exp(0.01j * n), n),
    lambda p, n, t: edits.set_frozen(p, t, shown(p)),
    lambda p, n, t: edits.release(p, t),
    lambda p, n, t: edits.scale_stiffness(p, t, 10.0 ** (n % 3 - 1)),
    lambda p, n, t: edits.set_excluded(p, t[t > 0], excluded=n % 2 == 0),
    lambda p, n, t: edits.solve_only(p, t if n % 3 else None, shown(p)),
    lambda p, n, t: edits.with_settings(
        p, lam=1.5**n, model=("affine", "rigid", "similarity", "polynomial2")[n % 4]
    ),
]
SOLVED = {}


def state(project):
    controls, matches = project.controls, project.matches
    arrays = (
        *(matches.pairs, matches.pair, matches.p, matches.q, matches.weight, matches.status),
        *(controls.anchor.coefficients, controls.frozen, controls.placed, controls.outside),
        *(controls.excluded, controls.stiffness),
    )
    data = project.settings, *(array.tobytes() for array in arrays)
    if (project, data) not in SOLVED:  # Undo and redo come back to the very same project.
        SOLVED[project, data] = nm.solve(project).solution.transforms.coefficients.tobytes()
    return data, SOLVED[project, data]


@seed(0)
@settings(
    max_examples=40,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.generate],  # Shrinking a failure would take many minutes.
)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([*range(len(EDITS)), *["undo", "redo", "save", "load"] * 2]),
            st.integers(0, 60),
        ),
        min_size=8,
        max_size=25,
    )
)
def test_random_edits_undo_redo_save_and_load_agree_with_a_plain_list(steps):
    session = Session()
    session.open(nm.solve(section(2, 3)[0]))  # So that edits are repaired locally.
    history, now, on_disk = [state(session.project)], 0, None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "p.montage"
        for step, n in steps:
            if step in ("undo", "redo"):
                getattr(session, step)()
                now = int(np.clip(now + (1 if step == "redo" else -1), 0, len(history) - 1))
            elif step == "save":
                nm.save(nm.solve(session.project) if n % 2 else session.project, path)
                session.mark_saved(session.project, path)
                on_disk = history[now]
                assert not session.is_dirty
            elif step == "load" and on_disk:
                session.open(nm.load(path))
                history, now = [on_disk], 0
            elif step != "load":
                edited = EDITS[step](session.project, n, np.unique([n % 6, n // 11]))
                if edited is not session.project:
                    session.commit("edit", edited)
                    assert session.project.same_data_as(edited)
                    history, now = [*history[: now + 1], state(session.project)], now + 1
                    if n % 2:
                        session.attach(nm.solve(session.project).solution, session.project)
            assert state(session.project) == history[now]
        held = session.project.controls.held
        result, anchor = nm.solve(session.project), session.project.controls.anchor
        assert_array_equal(corners(result)[held], corners(result, anchor)[held])
        assert nm.report(result)["tiles"] == 6
