from dataclasses import replace

import numpy as np

import napari_montage as nm
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.quality.stage_check import contradictions
from tests.helpers import imaged


def stitched_without_names(folder):
    """Stitch a section whose files are renamed to words. Give it with the true first corners."""
    project, truth = imaged(folder, 2, 3, size=(256, 256))
    (named := folder / "renamed").mkdir()
    words = ["pear", "fig", "plum", "apple", "lime", "date"]
    for image, word in zip(project.tiles.images, words, strict=True):
        (folder / image.path).rename(named / f"{word}.png")
    return nm.solve(nm.find_matches(nm.load(named))), truth.coefficients[np.argsort(words), 0]


def test_a_folder_whose_names_say_nothing_is_stitched(tmp_path):
    project, corners = stitched_without_names(tmp_path)

    off = project.solution.transforms.coefficients[:, 0] - corners
    assert abs(off - off.mean(0)).max() < 3
    assert project.provenance.layout == "found"
    assert nm.report(project)["trusted"]
    assert nm.find_matches(project).provenance.notes == project.provenance.notes


def test_a_layout_that_was_found_is_no_witness_against_the_matches(tmp_path):
    project, _ = stitched_without_names(tmp_path)
    found = replace(project, stage=Transforms(project.stage.coefficients[::-1].copy()))
    given = replace(found, provenance=replace(found.provenance, layout="given"))

    assert contradictions(given, project.solution) != []
    assert contradictions(found, project.solution) == []
