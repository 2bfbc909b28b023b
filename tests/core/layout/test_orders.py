import numpy as np
import pytest

from napari_montage.core.errors import MontageError
from napari_montage.core.layout.orders import parse_order, renumbered, spell_order
from napari_montage.core.layout.reordering import likely_order, pairs_to_compare, to_turn_over

Z = [0.0, 10.0, 20.0, 30.0, 40.0, 60.0, 70.0]


@pytest.mark.parametrize(
    ("text", "new"),
    [
        ("0,20,10,30:70", {0: 0, 20: 10, 10: 20, 30: 30, 40: 40, 60: 60, 70: 70}),
        ("30:0,40:70", {30: 0, 20: 10, 10: 20, 0: 30, 40: 40, 60: 60, 70: 70}),
        ("0,10,gap,20:70", {0: 0, 10: 10, 20: 30, 30: 40, 40: 50, 60: 70, 70: 80}),
        ("10,30:70", {10: 10, 30: 20, 40: 30, 60: 50, 70: 60}),
    ],
)
def test_an_order_is_read_written_and_numbered(text, new):
    order = parse_order(text, Z)
    assert spell_order(order, Z) == text
    assert list(renumbered(order, Z).items()) == list(new.items())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0:20,10", "section 10 more than once"),
        ("0,50", "no section 50"),
        ("0,nan", "no section nan"),
        ("0;10", "is no order"),
        ("0,,10", "is no order"),
        ("gap", "names no section"),
    ],
)
def test_a_bad_order_is_refused(text, message):
    with pytest.raises(MontageError, match=message):
        parse_order(text, Z)


def reordered(true_z, quality=None):
    """Order sections that are half as alike with each step, knowing only the pairs asked for."""
    quality = quality or {}

    def alike(a, b):
        return 0.55 ** (abs(true_z[a] - true_z[b]) - 1) * quality.get(a, 1) * quality.get(b, 1)

    cuts = [k for k in range(1, len(true_z)) if alike(k - 1, k) < 0.78]
    known = pairs_to_compare(len(true_z), cuts) | {(k, k + 1) for k in range(len(true_z))}
    order = likely_order(
        range(len(true_z)), lambda a, b: alike(a, b) * ((min(a, b), max(a, b)) in known), 0.78
    )
    return [true_z[k] for k in order]


@pytest.mark.parametrize(
    "true_z",
    [
        [1, 0, 2, 3, 4],
        [0, 1, 2, 4, 3],
        [0, 2, 1, 4, 3, 5, 6],
        [3, 2, 1, 0, 4, 5, 6, 7, 8],
        [0, 1, 8, 7, 6, 5, 4, 3, 2, 9, 10],
        [0, 1, 3, 4, 5, 6, 7, 2, 8, 9],
        [0, 1, 6, 3, 4, 5, 2, 7, 8],
        [0, 1, 5, 6, 7, 2, 3, 4, 8, 9],
        [0, 1, 2, 5, 4, 6, 7],
    ],
)
def test_the_true_order_is_found(true_z):
    assert reordered(true_z) == sorted(true_z)


@pytest.mark.parametrize(
    "quality", [{3: 0.4}, {0: 0.4}, {1: 0.4}, {3: 0, 6: 0.5}, {3: 0.6, 4: 0.6}]
)
def test_a_poor_section_stays_in_its_place(quality):
    assert reordered(list(range(9)), quality) == list(range(9))


def test_the_fewer_are_turned_over_unless_frozen_or_contradicted():
    run, none = np.array([0, 1, 1, 2, 2, 2]), np.zeros(6, bool)
    assert to_turn_over(run, [(0, 1), (2, 3)], none) == [1, 2]
    assert to_turn_over(run, [(0, 1), (2, 3)], np.arange(6) == 1) == [0, 3, 4, 5]
    assert to_turn_over(run, [(0, 1), (2, 3), (0, 3)], none) == []
    assert to_turn_over(run, [(0, 1)], ~none) == []
