from dataclasses import replace

import numpy as np
import pytest

import napari_montage as nm
from napari_montage.core.quality.acquisition.duplicates import _alike
from napari_montage.core.quality.acquisition.looks import LOOK_LENGTH, PRINT_SIDE
from napari_montage.core.quality.problems import ProblemKind, find_problems
from napari_montage.core.records.seams import TileLooks
from napari_montage.matching.seams.looks import look_of
from tests.corruptions import SPOILT_IMAGES, blurred, noisy, planes_of
from tests.helpers import imaged, keeping, tool, touching

KINDS = {kind for _, kind in SPOILT_IMAGES.values()}


class Section:
    """A solved section, whose tiles can be given other pixels without matching it again."""

    def __init__(self, project):
        self.project = nm.solve(project if len(project.matches) else nm.find_matches(project))
        self.planes = planes_of(project)
        self.values = np.array([look_of(plane) for plane in self.planes])

    def faults(self, row=0, spoil=None, *, unmatched=False):
        project, values = self.project, self.values.copy()
        if spoil is not None:
            pixels = spoil([plane.pixels for plane in self.planes], row, np.random.default_rng(row))
            values[row] = look_of(replace(self.planes[row], pixels=pixels))
        project = replace(project, seams=None, looks=None)
        if unmatched:
            project = nm.solve(keeping(project, ~touching(project, project.tiles.ids[row])))
        project = replace(project, looks=TileLooks(ids=project.tiles.ids, values=values))
        found = find_problems(project, project.solution)
        return [(problem.kind, problem.tiles[0]) for problem in found if problem.kind in KINDS]

    def assert_finds_each_fault(self, rows):
        assert self.faults() == []
        for name, (spoil, kind) in SPOILT_IMAGES.items():
            for row in rows:
                unmatched = kind in (ProblemKind.BLANK_TILE, ProblemKind.DUPLICATED_TILE)
                assert self.faults(row, spoil, unmatched=unmatched) == [(kind, row)], name


@pytest.mark.parametrize(
    ("files", "options", "rows"),
    [
        (["mussel-sem"], {"columns": 3}, [2, 4, 6]),
        (["zircon-bse"], {"columns": 4}, [3]),
        (["maps-powder"], {"columns": 2}, []),
        (["confocal-fiji/TileConfiguration.txt"], {}, [5]),
        (["fafb-section/layout_acquire.txt", "fafb-section/matches.json"], {}, [19]),
    ],
)
def test_real_tiles_have_only_the_fault_that_is_put_in(shared, files, options, rows):
    project = nm.load(*(shared / "data" / name for name in files), **options)
    Section(project).assert_finds_each_fault(rows)


@pytest.mark.parametrize("noise", [0, 25])
def test_four_tiles_are_enough_at_any_noise(shared, tmp_path, noise):
    tool(shared, "make_tiles.py", tmp_path, "--rows", 2, "--cols", 2, "--noise", noise)
    section = Section(nm.load(tmp_path / "tiles.json"))
    section.assert_finds_each_fault([3])
    for sigma_px in (2, 3, 6):
        assert section.faults(1, blurred(sigma_px, noise)) == [("defocused tile", 1)]


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    return Section(imaged(tmp_path_factory.mktemp("tiles"), 2, 3)[0])


@pytest.mark.parametrize("gain", [0.3, 0.6, 1])
def test_a_weaker_or_noisier_exposure_is_no_defocus(simulated, gain):
    assert (
        simulated.faults(1, lambda images, row, rng: noisy(images[row] * gain + 20.0, rng, 8)) == []
    )


def test_black_is_saturation_if_no_neighbour_has_any(simulated):
    def underexposed(images, row, rng):
        return images[row].clip(int(np.quantile(images[row], 0.3)))

    assert simulated.faults(1, underexposed) == [("saturated tile", 1)]


def test_a_data_bar_does_not_hide_a_blank(simulated):
    def with_bar(images, row, rng):
        pixels = noisy(np.full_like(images[row], 90), rng)
        pixels[-30:] = images[row][-30:]
        return pixels

    assert simulated.faults(1, with_bar, unmatched=True) == [("blank tile", 1)]


def test_looks_follow_their_ids_and_may_lack_tiles(simulated):
    project = simulated.project
    blank = look_of(replace(simulated.planes[0], pixels=np.full((512, 512), 9, np.uint8)))
    looks = TileLooks(ids=("gone", "r1_c1"), values=np.stack([blank, blank]))
    found = find_problems(replace(project, looks=looks), project.solution)
    assert [problem.tiles for problem in found if problem.kind in KINDS] == [(4,)]


def test_a_copy_is_found_at_any_distance_and_a_second_image_nearby():
    rng, values = np.random.default_rng(0), np.zeros((2000, LOOK_LENGTH))
    prints = values[:, -(PRINT_SIDE**2) :]
    prints[:] = rng.standard_normal(prints.shape)
    prints[1900], prints[1030] = prints[3], prints[520] + 0.3 * prints[1030]
    prints /= np.linalg.norm(prints, axis=1, keepdims=True)
    found = _alike(TileLooks(ids=tuple(map(str, range(2000))), values=values))
    assert [each[:2] for each in found] == [(520, 1030), (3, 1900)]
