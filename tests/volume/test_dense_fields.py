"""The solver of the dense stage, on sections whose true fields are known."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from napari_montage.core.arrays import as_complex, as_points
from napari_montage.core.dense.fields import Field
from napari_montage.core.dense.splines import splines_of
from napari_montage.core.dense.stiffness import choose_stiffness
from napari_montage.core.dense.system import FieldSystem, Piece, Ties, discounted
from napari_montage.core.geometry.section_field import tabulated
from napari_montage.core.layout.slabs import shares
from napari_montage.volume.dense.stage import padded_slabs, untwisting

SPACING = 32.0


def square(side, apart):
    along = np.arange(apart / 2, side, apart)
    return (along + 1j * along[:, None]).ravel()


def waves(points, px, rng):
    """A smooth field with wavelengths of 400 to 1,000 px."""
    k = 2 * np.pi * np.exp(2j * np.pi * rng.random(6)) / rng.uniform(400, 1000, 6)
    pulls = as_complex(rng.standard_normal((6, 2))) * px / 6**0.5
    return np.sin((points[:, None] * k.conj()).real + rng.uniform(0, 7, 6)) @ pulls


class Sections:
    """Each shows the tissue at some sites, moved by its own warp. Oblique tissue moves with z."""

    def __init__(self, number, *, side=256, warp=3.0, noise=0.5, oblique=0.0, seed=0):
        rng = np.random.default_rng(seed)
        self.sites = square(side, SPACING)
        warps = np.broadcast_to(warp, number)
        self.seen = np.array([self.sites + waves(self.sites, px, rng) for px in warps])
        flow, cover = oblique * np.sin(self.sites.real / side * 2 * np.pi), square(side, 8.0)
        start = Field.through(cover, 0 * cover, SPACING)
        self.pieces = [Piece(section=z, start=start) for z in range(number)]
        parts = [
            Ties.of(a, b, self.seen[a], self.seen[b] + (b - a) * flow + noise * error, 0.6)
            for a in range(number)
            for b in range(a + 1, min(a + 3, number))
            for error in [as_complex(rng.standard_normal((len(flow), 2)))]
        ]
        self.ties = discounted(Ties.joined(parts), self.pieces)

    def solved(self, places=None, stiffness=0.3):
        """Give where the sites of some sections land when these are solved together."""
        places = places or range(len(self.pieces))
        ties = self.ties.only((self.ties.a >= places.start) & (self.ties.b < places.stop))
        system = FieldSystem(self.pieces[places.start : places.stop])
        system.solve(replace(ties, a=ties.a - places.start, b=ties.b - places.start), stiffness, 4)
        pairs = zip(self.seen[places], system.fields(), strict=True)
        return np.array([points + field.at(points) for points, field in pairs])

    def in_slabs(self, size):
        slabs = padded_slabs(np.ones(len(self.pieces)), 4.0, size, 0)
        solved, cores = [self.solved(wide) for _, wide in slabs], [core for core, _ in slabs]
        return np.array(
            [
                sum(w * solved[n][z - slabs[n][1].start] for n, w in shares(cores, z).items())
                for z in range(len(self.pieces))
            ]
        )


def rms(numbers, axis=None):
    return np.sqrt(np.mean(abs(numbers) ** 2, axis))


def test_a_long_stack_drifts_no_further_than_a_short_one_and_shows_no_slabs():
    short, long = Sections(20, oblique=0.5), Sections(200, oblique=0.5)
    found = long.in_slabs(32)
    assert rms(found - long.sites) < 2 * rms(short.solved() - short.sites)
    assert rms(found - long.sites) < 1.5  # Following the tissue would be 20 px.
    assert abs(np.mean(rms(found - found.mean(1, keepdims=True), 1)) / long.sites.std() - 1) < 3e-3
    steps = np.diff(found, axis=0)
    assert rms(steps) < 0.15 * rms(np.diff(long.seen, axis=0))
    assert rms(steps - np.diff(long.solved(), axis=0), 1).max() < 0.1 * rms(steps)


@pytest.mark.parametrize("fault", ["warped", "false"])
def test_a_bad_section_does_not_bend_its_neighbours(fault):
    good = Sections(11, warp=1.0)
    bad = Sections(11, warp=np.where((np.arange(11) == 5) & (fault == "warped"), 15.0, 1.0))
    if fault == "false":
        errors = as_complex(np.random.default_rng(0).normal(0, 8, (len(bad.ties), 2)))
        bad.ties = replace(
            bad.ties, q=bad.ties.q + errors * ((bad.ties.a == 5) | (bad.ties.b == 5))
        )
    moved = rms(bad.solved() - good.solved(), 1)
    assert np.delete(moved, 5).max() < 0.5
    assert moved[5] < 3


def test_frozen_and_stiffened_sections_stay_and_the_others_come_to_them():
    for change in ({"frozen": True}, {"factor": 1e5}):
        case = Sections(3, noise=0.1)
        case.pieces[1] = replace(case.pieces[1], **change)
        found = case.solved()
        assert_allclose(found[1], case.seen[1], atol=0.01)
        assert rms(found - case.seen[1]) < 0.1 * rms(case.seen - case.seen[1])


def test_the_stiffness_follows_the_warp_and_the_noise():
    def chosen(**recipe):
        case = Sections(4, side=480, **recipe)
        return choose_stiffness(case.pieces, case.ties)

    (warped, miss), (flat, _) = chosen(warp=6.0, noise=0.3), chosen(warp=0.0, noise=0.3)
    assert warped <= 1 < 16 <= flat
    assert 0.3 < miss < 1
    assert chosen(warp=6.0, noise=3.0)[0] > 3 * warped


def test_two_sides_part_at_a_fold_and_hold_together_beyond_its_tip():
    cover, sites = square(512, 8.0), square(512, SPACING)
    whole, left, right = (
        Field.through(part, 0 * part, SPACING)
        for part in (cover, cover[cover.real < 257], cover[cover.real > 255])
    )
    welded = (SPACING * (np.arange(7, 10) + 1j * np.arange(12, 17)[:, None])).ravel()
    welded = welded[left.nearest(welded)[1] & right.nearest(welded)[1]]
    pieces = [
        Piece(section=0, start=whole, frozen=True),
        Piece(section=1, start=left, welds=((1, welded),)),
        Piece(section=1, start=right),
    ]
    is_right, hidden = sites.real > 256, 20 * (1 - sites.imag / 350).clip(0)
    system = FieldSystem(pieces)
    system.solve(Ties.of(0, 1 + is_right, sites, sites - is_right * hidden, 1.0), 0.3, 4)
    _, first, second = system.fields()
    line = 256 + 1j * np.array([35.0, 175.0, 450.0])
    assert_allclose(second.at(line) - first.at(line), [18, 10, 0], rtol=0.06)  # The anchor's share.
    assert second.at(line[2:]) == first.at(line[2:])


def test_the_splines_of_a_large_field_follow_it_and_agree_where_tiles_overlap():
    rng, cover = np.random.default_rng(0), square(1500, 16.0)
    field = Field.through(cover, waves(cover, 6.0, rng), SPACING)
    field = field.with_values(field.values + as_complex(rng.normal(0, 0.3, (len(field.values), 2))))
    corners = 480 * (np.arange(3) + 1j * np.arange(3)[:, None]).ravel()
    points = (corners[:, None] + square(540, 20.0)).ravel()
    tiles = np.arange(9).repeat(len(points) // 9)
    splines, window = splines_of(field, tiles, points)
    assert len(splines) == 9
    assert max(len(spline.landmarks) for spline in splines) < 800
    middle, beside = (splines[window[tiles == tile][0]] for tile in (4, 5))
    seam, own = as_points(990 + 750j + 60 * (square(1, 0.1) - 0.5 - 0.5j)), points[tiles == 4]
    assert abs(middle(seam) - beside(seam)).max() < 0.01
    assert rms(as_complex(middle(as_points(own))) - own - field.at(own)) < 0.2
    table = tabulated(middle, as_points(own), 0.05)
    assert table is not middle
    assert abs(table(seam) - middle(seam)).max() < 0.05


def test_a_slow_twist_is_taken_out_and_one_bad_pair_turns_nothing():
    twists = np.tile([0.001, 300.0, 200.0], (30, 1))
    twists[12, 0] = 0.2
    factor, shift = as_complex(np.reshape(untwisting(twists, 1.0, np.zeros(2)), (30, 2, 2))).T
    assert_allclose(factor, np.exp(-0.001j * np.arange(30)))
    assert_allclose(factor * (300 + 200j) + shift, 300 + 200j)
