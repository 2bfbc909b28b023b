from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import napari_montage as nm
from napari_montage.core.quality.finders import FINDERS, Survey
from napari_montage.core.quality.problems import Severity, as_found, doubts, find_problems
from napari_montage.core.records.tile_images import TileImage
from tests.corruptions import CORRUPTIONS
from tests.helpers import keeping, section, touching


def without_images(project, *lost):
    """Take the images of some tiles away, and with them their matches."""
    images = tuple(TileImage(path=name, found=name not in lost) for name in project.tiles.ids)
    project = replace(project, tiles=replace(project.tiles, images=images))
    return keeping(project, ~touching(project, *lost))


def rows(project):
    found = find_problems(project, project.solution)
    return [(each.kind, project.tiles.ids[each.tiles[0]], each.severity) for each in found]


@pytest.mark.parametrize(
    ("grid", "lost"), [((3, 3), "r1_c1"), ((3, 3), "r0_c1"), ((2, 2), "r0_c0"), ((2, 5), "r1_c2")]
)
def test_a_missing_image_is_one_row_with_the_severity_of_its_worst_effect(grid, lost):
    project = nm.solve(without_images(section(*grid)[0], lost))
    assert rows(project) == [("missing image", lost, Severity.FAULT)]
    report = nm.report(project)
    assert report["unconnected_tiles"] == [lost]
    assert "1 unconnected tile." in report["warnings"]


def test_two_causes_are_two_rows_and_an_unexplained_tile_keeps_its_own():
    project = without_images(section(5, 5)[0], "r1_c1", "r1_c2")
    project = nm.solve(keeping(project, ~touching(project, "r2_c2")))
    kinds = Counter(kind for kind, _, _ in rows(project))
    assert (kinds["missing image"], kinds["unconnected tile"]) == (2, 1)


def test_an_island_behind_a_lost_tile_is_put_down_to_it():
    project = nm.solve(without_images(section(1, 6)[0], "r0_c2"))
    first, *others = find_problems(project, project.solution)
    assert "island" in {part.kind for part in first.parts}
    assert all(each.severity < Severity.FAULT for each in others)


@pytest.mark.parametrize("name", CORRUPTIONS)
def test_folding_loses_nothing_and_leaves_the_verdict(name):
    project = nm.solve(CORRUPTIONS[name](section(4, 4)[0], np.random.default_rng(0)))
    project = nm.solve(without_images(project, "r1_c2"))
    survey = Survey(project, project.solution)
    found = [problem for find in FINDERS for problem in find(survey)]
    folded = find_problems(project, project.solution)
    assert Counter(as_found(folded)) == Counter(found)
    assert all(part.severity <= row.severity for row in folded for part in row.parts)
    assert doubts(project, project.solution, folded) == doubts(project, project.solution, found)
