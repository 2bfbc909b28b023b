"""The range of λ that the plot shades."""

from dataclasses import replace

import numpy as np
import pytest

import napari_montage as nm
from napari_montage.core.records.seams import SeamSites
from napari_montage.workflow.inputs.samples import sample_files


@pytest.fixture(scope="module")
def project():
    return nm.solve(nm.find_matches(nm.load(sample_files("section")[0])))


def is_trusted(project, lam, **settings):
    return nm.report(nm.solve(project, replace(project.settings, lam=lam, **settings)))["trusted"]


def test_it_ends_where_the_verdict_turns_for_shrinking_and_for_open_seams(project):
    project = replace(project, settings=replace(project.settings, tolerance=1.0))
    kept, plain = nm.sweep(project)
    ((_, stiffest),), ((softest, _),) = kept.safe_ranges(), plain.safe_ranges()
    assert [is_trusted(project, stiffest * k) for k in (1, 10**0.5)] == [True, False]
    assert [is_trusted(project, softest / k, keep_scale=False) for k in (1, 10**0.5)] == [
        True,
        False,
    ]


def test_a_seam_that_no_lambda_closes_leaves_it_as_it_is(project):
    old, sites = project.seams, project.seams.sites()
    sites = replace(sites, q=sites.q + 20.0 * (sites.pair == 0)[:, None])
    torn = replace(project, seams=SeamSites.of(old.ids, old.pairs, old.offsets, sites))
    assert not nm.report(torn)["trusted"]
    safe = nm.sweep(torn)[0].safe
    assert safe.any()
    assert np.array_equal(safe, nm.sweep(project)[0].safe)
