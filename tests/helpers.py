"""Builders and measures that the tests share."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import napari_montage as nm
from napari_montage.core.arrays import as_complex
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Controls
from napari_montage.formats.matches.point_matches import write_render_matches
from napari_montage.formats.renderws.tile_specs import write_render_tiles
from napari_montage.simulate.section import Grid, make_section, specimen, with_images

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"


def section(rows=3, columns=3, seed=0, **recipe):
    return make_section(Grid(rows=rows, columns=columns, **recipe), np.random.default_rng(seed))


def imaged(folder, rows=3, columns=3, seed=0, **recipe):
    project, truth = section(rows, columns, seed, **recipe)
    rng = np.random.default_rng(seed)
    return with_images(project, truth, specimen(project, rng), folder, rng), truth


def solved(project, backend="auto", **settings):
    return nm.solve(project, nm.Settings(**settings), backend=backend)


def corners(project, transforms=None):
    transforms = project.solution.transforms if transforms is None else transforms
    return as_complex(transforms.apply_each(project.tiles.corners))


def truth_error(project, truth, rows=slice(None)):
    """The worst corner error after the best rigid fit."""
    found, wanted = (c[rows] - c[rows].mean() for c in (corners(project), corners(project, truth)))
    return abs(found * np.exp(1j * np.angle(np.vdot(found, wanted))) - wanted).max()


def seam_errors(project, truth):
    """How far the solution pulls truly coinciding points apart, at worst, for every seam."""
    from napari_montage.core.geometry.overlaps import find_overlaps

    overlaps = find_overlaps(project.tiles, truth, ~project.controls.excluded)
    errors = {}
    for k in np.flatnonzero(overlaps.is_seam):
        (a, b), (x0, y0), (x1, y1) = overlaps.pairs[k], overlaps.low[k], overlaps.high[k]
        p = np.array([[x0, y0], [x1, y0], [x0, y1], [x1, y1]])
        q = truth.undo_tangent(b, truth.apply(a, p), p)
        found = project.solution.transforms
        errors[project.tiles.ids[a], project.tiles.ids[b]] = abs(
            as_complex(found.apply(a, p) - found.apply(b, q))
        ).max()
    return errors


def keeping(project, mask):
    m = project.matches
    return replace(
        project,
        matches=Matches.grouped(*(c[mask] for c in (m.p_tile, m.q_tile, m.p, m.q, m.weight))),
    )


def touching(project, *ids):
    return np.isin(project.matches.pairs, project.tiles.rows(ids)).any(1)[project.matches.pair]


def pair_rows(project, a, b):
    return project.matches.between(*project.tiles.rows([a, b]))


def falsified(project, a, b, offset):
    q = project.matches.q.copy()
    q[pair_rows(project, a, b)] += offset
    return replace(project, matches=replace(project.matches, q=q))


def staged(project, stage):
    return replace(project, stage=stage, controls=Controls.free(stage))


def unstaged(project):
    return staged(project, project.stage.moved(1, -as_complex(project.stage.coefficients[:, 0])))


def in_sections(project, z):
    return replace(project, tiles=replace(project.tiles, z=np.array(z, float)))


def problems(project, kind):
    return [p["tiles"] for p in nm.report(project)["problems"] if p["kind"] == kind]


def write_inputs(project, folder):
    tiles, matches = folder / "tiles.json", folder / "matches.json"
    write_render_tiles(tiles, project.tiles, project.stage, np.arange(len(project.tiles)))
    write_render_matches(
        matches, project.tiles, project.matches, np.ones(len(project.matches), bool)
    )
    return tiles, matches


def leaf(data, kind="AffineModel2D", **more):
    return {
        "type": "leaf",
        "className": f"mpicbg.trakem2.transform.{kind}",
        "dataString": data,
        **more,
    }


def spec(name, *transforms, **more):
    tree = {"type": "list", "specList": list(transforms)}
    return {"tileId": name, "z": 7.0, "width": 200.0, "height": 100.0, "transforms": tree, **more}


def dump(path, content):
    path.write_text(json.dumps(content))
    return path


def tool(shared, name, *arguments):
    command = [sys.executable, shared / "tools" / name, *arguments]
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True
    ).stdout
