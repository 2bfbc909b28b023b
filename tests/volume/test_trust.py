"""A volume is near the truth or untrusted, and a clean one is trusted."""

import copy

import numpy as np
import pytest

from napari_montage.core.errors import MontageError
from napari_montage.volume.outputs.reporting import summary
from tests.volume.volumes import Case, sections_of

NEAR_PX = 5


def between(case, ends):
    return [pair for pair in case.pairs if sections_of(pair) == ends]


def changing(change):
    """Make a corruption that changes the (2, n) ends of every pair of tiles of two sections."""

    def corrupt(case, ends):
        for points in (pair["matches"] for pair in between(case, ends)):
            p, q = change(np.array(points["p"]), np.array(points["q"]))
            points |= {"p": p.tolist(), "q": q.tolist()}

    return corrupt


def mislabel(case, ends):
    """Put the matches of two other sections in their place."""
    last = max(map(sections_of, case.pairs))[1]
    others = copy.deepcopy(between(case, (last - 1, last) if ends[1] < last else (0, 1)))
    for pair in others:
        for end, z in zip("pq", ends, strict=True):
            pair |= {f"{end}Id": f"s{z}{pair[f'{end}Id'][2:]}", f"{end}GroupId": f"{z}.0"}
    case.pairs = [pair for pair in case.pairs if sections_of(pair) != ends] + others


def reverse(case, ends):
    """Swap the two sections, but not their tiles and points."""
    for pair in between(case, ends):
        p, q = pair["pId"], pair["qId"]
        pair |= {"pId": p[:2] + q[2:], "qId": q[:2] + p[2:]}
    changing(lambda p, q: (q, p))(case, ends)


def holding_by(points):
    """Make a corruption that leaves a section nothing but some true matches of one tile."""

    def corrupt(case, ends):
        pair = max(between(case, ends), key=lambda pair: len(pair["matches"]["w"]))
        p, q = (np.array(pair["matches"][end]).T for end in "pq")
        fit = np.linalg.lstsq(np.column_stack([p, np.ones(len(p))]), q, rcond=None)[0]
        p = p.mean(0) + points
        q = p @ fit[:2] + fit[2] + np.random.default_rng(0).normal(0, 1, p.shape)
        pair["matches"] = {"p": p.T.tolist(), "q": q.T.tolist(), "w": [1.0] * len(p)}
        case.drop(lambda a, b, other: a != b and ends[1] in (a, b) and other is not pair)

    return corrupt


def rename(case, ends):
    for pair in between(case, ends):
        pair["qId"] += "_old"


POOR_HOLDS = {
    "one match": holding_by(np.zeros((1, 2))),
    "three matches": holding_by(np.array([[0, 0], [90, 0], [0, 90]])),
    "a line": holding_by(np.linspace([-90, -60], [90, 60], 30)),
    "a huddle": holding_by(np.random.default_rng(0).uniform(-8, 8, (200, 2))),
}
FALSE_PAIRS = {
    "mislabelled": mislabel,
    "reversed": reverse,
    "p and q swapped": changing(lambda p, q: (q, p)),
    "x and y swapped": changing(lambda p, q: (p, q[::-1])),
}
CORRUPTIONS = {
    **POOR_HOLDS,
    **FALSE_PAIRS,
    "halved": changing(lambda p, q: (p / 2, q / 2)),
    "doubled": changing(lambda p, q: (2 * p, 2 * q)),
    "y from the bottom": changing(lambda p, q: (abs(p - [[0], [512]]), abs(q - [[0], [512]]))),
    "shuffled": changing(lambda p, q: (p, np.roll(q, 1, axis=1))),
    "dropped": lambda case, ends: case.drop(lambda a, b, _: (a, b) == ends),
    "renamed": rename,
}


@pytest.mark.parametrize("name", POOR_HOLDS)
def test_few_collinear_or_huddled_matches_hold_no_section(tmp_path, name):
    case = Case(tmp_path, sections=4, side=2)
    POOR_HOLDS[name](case, (2, 3))
    report = case.align()
    assert (report["unmatched_sections"], report["trusted"]) == ([3], False)
    assert "between sections 2–3 are too few" in " ".join(summary(report))
    assert case.error(without=(3,)) < 1


@pytest.mark.parametrize("ends", [(2, 3), (1, 3), (0, 1)])
@pytest.mark.parametrize("name", ["mislabelled", "reversed"])
def test_only_the_false_pair_of_sections_is_rejected(case, name, ends):
    FALSE_PAIRS[name](case, ends)
    case.write()
    report = case.align()
    assert (report["rejected_section_pairs"], report["trusted"]) == ([list(ends)], True)
    assert f"sections {ends[0]}–{ends[1]} contradict the rest" in " ".join(summary(report))
    assert case.error() < 0.8


def test_a_contradiction_that_no_loop_settles_is_not_trusted(tmp_path):
    case = Case(tmp_path, sections=4, side=1)
    changing(lambda p, q: (p, q + 40))(case, (0, 2))
    case.write()
    report = case.align()
    assert len(report["rejected_section_pairs"]) == 1
    assert "rejected by a guess" in " ".join(report["warnings"])


def test_matches_to_a_tile_that_its_section_lacks_are_a_loss(tmp_path):
    case = Case(tmp_path, sections=4, side=2)
    case.specs = [each for each in case.specs if each["tileId"] != "s3_r1_c1"]
    case.write()
    assert "their sections lack, such as s3_r1_c1" in case.align()["warnings"][0]
    report = case.align(z="0:2")
    assert report["trusted"]
    assert [o["names"] for o in report["omissions"] if o["kind"] == "section"] == [["3"]]


def corrupted(folder, name, seed):
    """Spoil the matches between two sections or within one. Odd seeds leave no loop to show it."""
    case, rng = (
        Case(folder, sections=4, side=2, seed=seed),
        np.random.default_rng([seed, len(name)]),
    )
    if seed % 2:
        case.drop(lambda a, b, _: b - a > 1)
    across = name in POOR_HOLDS or name in ("mislabelled", "reversed")
    choices = sorted({ends for ends in map(sections_of, case.pairs) if ends[1] - ends[0] >= across})
    CORRUPTIONS[name](case, choices[rng.integers(len(choices))])
    case.write()
    return case


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", CORRUPTIONS)
def test_a_corrupted_volume_is_near_the_truth_or_untrusted(tmp_path, name, seed):
    case = corrupted(tmp_path, name, seed)
    try:
        trusted = case.align()["trusted"]
    except MontageError:
        trusted = False
    assert not trusted or case.error() < NEAR_PX


@pytest.mark.parametrize("seed", range(6))
def test_a_clean_volume_is_trusted(tmp_path, seed):
    case = Case(tmp_path, sections=4, side=1 + seed % 3, seed=seed, compression=0.02 * seed)
    report = case.align()
    assert report["trusted"] and not report["rejected_section_pairs"]
    assert all(omission["asked"] for omission in report["omissions"])
