"""The gaps after an edit, which start from those before it, are those of a fresh look."""

from dataclasses import replace

import numpy as np
import pytest

import napari_montage as nm
from napari_montage.core.arrays import as_complex, changed
from napari_montage.core.correction.rewarping import with_fields
from napari_montage.core.geometry.local_warps import DisplacementGrid
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.geometry.tile_maps import TileMaps
from napari_montage.core.quality.seams import seam_errors
from napari_montage.core.records.seams import SeamSites, Sight, Sites


@pytest.fixture
def project(tmp_path):
    """A row of six tiles, whose five overlaps have 20 to 60 sites."""
    rows = [f"t{k},t{k}.tif,{90 * k},0,100,100" for k in range(6)]
    (path := tmp_path / "tiles.csv").write_text("\n".join(["id,file,x,y,width,height", *rows]))
    project, rng = nm.load(path), np.random.default_rng(0)
    pair = np.arange(5).repeat([20, 30, 40, 50, 60])
    p = rng.uniform((90, 0), (100, 100), (len(pair), 2))
    sites = Sites(
        pair=pair,
        p=p,
        q=p - (90, 0) + rng.normal(size=p.shape),
        sight=rng.choice(list(Sight), len(pair), p=[0.8, 0.1, 0.1]).astype(np.int8),
        weight=np.ones(len(pair)),
    )
    pairs = np.column_stack([np.arange(5), np.arange(1, 6)])
    return replace(project, seams=SeamSites.of(project.tiles.ids, pairs, np.zeros((5, 2)), sites))


def _moved(project):
    coefficients = changed(project.stage.coefficients, (2, 0), (185.0, 3.0))
    return replace(project, stage=Transforms(coefficients))


def _measured_again(project):
    """The second overlap has as many sites as before, and goes to the end."""
    is_second = np.arange(5) == 1
    old = project.seams.only(is_second)
    again = SeamSites.of(old.ids, old.pairs, old.offsets, replace(old.sites(), q=old.sites().q + 2))
    return replace(project, seams=project.seams.only(~is_second).joined(again))


def _bent(project):
    field = DisplacementGrid(corner=np.zeros(2), spacing=np.ones(2), shifts=np.ones((2, 2, 2)))
    return replace(project, tiles=with_fields(project.tiles, {3: field}))


def _excluded(project):
    return replace(project, controls=replace(project.controls, excluded=np.arange(6) == 4))


@pytest.mark.parametrize("edit", [_moved, _measured_again, _bent, _excluded])
def test_the_gaps_after_an_edit_are_right(project, edit):
    before = seam_errors(project, project.stage)
    after = edit(project)
    errors = seam_errors(after, after.stage)
    assert errors is not before

    sites, maps = after.seams.sites(), TileMaps(tiles=after.tiles, transforms=after.stage)
    first, second = after.seams.pairs[sites.pair].T
    gaps = as_complex(maps.forward(first, sites.p) - maps.forward(second, sites.q))
    counts = (sites.sight == Sight.FOUND) & ~after.controls.excluded[[first, second]].any(0)
    sizes = abs(gaps[counts])
    assert errors.site_gap_px == pytest.approx(sizes)
    for share in (0, 0.5, 0.99, 1):
        assert errors.quantile_px(share) == pytest.approx(np.quantile(sizes, share))
    for k, (_, own) in enumerate(errors.sites_of(np.arange(len(errors.pairs)))):
        assert own == pytest.approx(gaps[counts & (first == errors.pairs[k, 0])])
        assert errors.worst_px[k] == pytest.approx(np.sort(abs(own))[-3])
        assert errors.median_px[k] == pytest.approx(np.quantile(abs(own), 0.5, method="lower"))
    on_third = abs(gaps[counts & ((first == 2) | (second == 2))])
    assert errors.medians_by_tile()[2] == pytest.approx(np.quantile(on_third, 0.5, method="higher"))


def test_an_edit_copies_no_sites_of_the_other_overlaps(project):
    before, after = project.seams, project.seams.without({"t0"})
    assert after.count().tolist() == [30, 40, 50, 60]
    assert all(map(np.shares_memory, before.blocks[1:], after.blocks))
