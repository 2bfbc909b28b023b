"""Small volumes whose truth is known, and a way to align them without a cluster."""

import json
from dataclasses import fields
from pathlib import Path

import numpy as np

import napari_montage as nm
from napari_montage.core.arrays import as_complex
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.layout.sections import Sections
from napari_montage.core.records.settings import Aligning, Reading, Recipe
from napari_montage.volume.inputs.intake import Inputs
from napari_montage.volume.pipeline import run
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.store import Store
from tests.helpers import leaf, section, spec


class Case:
    """Sections at their own angles, with matches one and two sections ahead."""

    def __init__(self, folder, sections=6, side=3, seed=0, noise=1.5, compression=0.0):
        self.folder, rng = Path(folder), np.random.default_rng(seed)
        self.folder.mkdir(exist_ok=True)
        self.specs, self.truth, self.pairs, parts = [], {}, [], []
        for z in range(sections):
            project, truth = section(side, side, seed=100 * seed + z)
            middle = as_complex(project.stage.apply_each(project.tiles.centres)).mean()
            turn = np.exp(2j * np.pi * rng.random()) if z else 1
            truth = Transforms(truth.coefficients * [1 - compression, 1])
            truth = truth.moved(turn, middle - turn * middle)
            ids = [f"s{z}_{name}" for name in project.tiles.ids]
            parts.append((ids, truth))
            self.truth |= zip(ids, as_complex(truth.apply_each(project.tiles.corners)), strict=True)
            for name, (x, y) in zip(ids, project.stage.coefficients[:, 0].tolist(), strict=True):
                more = {"z": float(z), "width": 512.0, "height": 512.0}
                layout = {"sectionId": f"{z}.0"}
                self.specs.append(spec(name, leaf(f"1 0 0 1 {x} {y}"), **more, layout=layout))
            m = project.matches
            for k, (a, b) in enumerate(m.pairs):
                self._add(z, ids[a], z, ids[b], m.p[m.pair == k], m.q[m.pair == k])
        for z, (ids, truth) in enumerate(parts):
            for other in range(z + 1, min(z + 3, sections)):
                for a, b in np.ndindex(len(ids), len(ids)):
                    p = rng.uniform(0, 512, (24, 2))
                    q = parts[other][1].undo_tangent(b, truth.apply(a, p), p)
                    if (inside := (abs(q - 256) < 256).all(1)).sum() >= 7:
                        q = q + rng.normal(0, noise, q.shape)
                        self._add(z, ids[a], other, parts[other][0][b], p[inside], q[inside])
        self.tiles, self.matches = self.folder / "tiles.json", self.folder / "matches.json"
        self.out = self.folder / "out"
        self.write()

    def _add(self, z, a, other, b, p, q):
        points = {"p": p.T.tolist(), "q": q.T.tolist(), "w": [1.0] * len(p)}
        names = {"pGroupId": f"{z}.0", "pId": a, "qGroupId": f"{other}.0", "qId": b}
        self.pairs.append({**names, "matches": points})

    def write(self):
        self.tiles.write_text(json.dumps(self.specs))
        self.matches.write_text(json.dumps(self.pairs))

    def drop(self, unwanted):
        self.pairs = [pair for pair in self.pairs if not unwanted(*sections_of(pair), pair)]
        self.write()

    def spoil(self, a, b, px=25):
        (points,) = [pair["matches"] for pair in self.pairs if (pair["pId"], pair["qId"]) == (a, b)]
        points["q"][1] = [y + px for y in points["q"][1]]
        self.write()

    def split(self, name, items, key):
        (folder := self.folder / name).mkdir(exist_ok=True)
        for z in sorted(set(map(key, items))):
            (folder / f"part_{z:g}.json").write_text(json.dumps([i for i in items if key(i) == z]))
        return folder

    def align(self, **options):
        return aligned(**{"tiles": self.tiles, "matches": self.matches, "out": self.out} | options)

    def error(self, out=None, without=()):
        names = [name for name in self.truth if int(name[1:].split("_")[0]) not in without]
        return error(corners(out or self.out), {name: self.truth[name] for name in names})


def sections_of(pair):
    return int(float(pair["pGroupId"])), int(float(pair["qGroupId"]))


def aligned(tiles, matches, out, z=None, rough=None, backend="auto", stack=None, **options):
    overwrite = options.pop("overwrite", False)
    solver, reading = (
        kind(**{f.name: options.pop(f.name) for f in fields(kind) if f.name in options})
        for kind in (nm.Settings, Reading)
    )
    inputs = Inputs.of(tiles, matches, None, None, rough, z and Sections.parse(z))
    recipe, aligning = Recipe(solver=solver, reading=reading), Aligning(**options)
    return run(
        Engine(Store(out)),
        inputs,
        recipe,
        aligning,
        backend=backend,
        stack=stack,
        overwrite=overwrite,
    )


def corners(path):
    project = nm.load(path / "tiles.json" if path.is_dir() else path)
    world = as_complex(project.stage.apply_each(project.tiles.corners))
    return dict(zip(project.tiles.ids, world, strict=True))


def error(found, truth):
    """The root mean square error of the corners, after the best rigid fit."""
    a, b = (np.array([each[name] for name in truth]) for each in (found, truth))
    a, b = a - a.mean(), b - b.mean()
    return np.sqrt(np.mean(abs(a * np.exp(1j * np.angle(np.vdot(a, b))) - b) ** 2))


def furthest(a, b):
    assert a.keys() == b.keys()
    return max(abs(a[name] - b[name]).max() for name in a)


def computed(report):
    return {label: task["computed"] for label, task in report["tasks"].items() if task["computed"]}
