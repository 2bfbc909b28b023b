"""Sections of raw tiles that show the same tissue, and the truth of every tile."""

import json
from dataclasses import replace

import numpy as np

import napari_montage as nm
from napari_montage.core.arrays import as_complex
from napari_montage.core.geometry.lenses import grid
from napari_montage.core.geometry.tile_maps import TileMaps
from napari_montage.formats.renderws.tile_specs import as_stated
from napari_montage.simulate.raw_maps import RawRecipe, plan_raw_section
from napari_montage.simulate.raw_tiles import raw_image
from napari_montage.simulate.section import Grid, write_image
from tests.helpers import leaf, spec

SIDE = 320
BENT = RawRecipe(grid=Grid(rows=2, columns=3, size=(SIDE, SIDE)), lens_px=8, warp_px=0.3)


class RawStack:
    """Each section has stage errors, warps and noise of its own, over the tissue of seed 0."""

    def __init__(self, folder, recipes=(BENT,) * 3):
        self.folder, self.tiles, self.truth, specs = folder, folder / "tiles.json", {}, []
        for z, recipe in enumerate(recipes):
            project, truth = plan_raw_section(replace(recipe, seed=z))
            truth = replace(truth, recipe=replace(recipe, seed=0))
            for row, (x, y) in enumerate(project.stage.coefficients[:, 0].tolist()):
                name = f"z{z}_{truth.ids[row]}"
                write_image(folder / f"images/{name}.png", raw_image(truth, row))
                self.truth[name] = truth, row
                more = {
                    "z": float(z),
                    "width": float(SIDE),
                    "height": float(SIDE),
                    "layout": {"sectionId": f"{z}.0", "camera": f"camera{recipe.camera_seed}"},
                    "mipmapLevels": {"0": {"imageUrl": f"images/{name}.png"}},
                }
                specs.append(spec(name, leaf(f"1 0 0 1 {x} {y}"), **more))
        self.tiles.write_text(json.dumps(specs))

    def gaps(self, maps, *, across):
        """The true gaps in pixels, within sections or across them, under maps by tile id."""
        raw, found = 4 + grid(np.full(2, SIDE - 8.0), 24), []
        for a, b in ((a, b) for a in self.truth for b in self.truth if a < b):
            if (a[:2] != b[:2]) != across:
                continue
            wanted = self._on_tissue(a, raw)
            there = np.full_like(raw, SIDE / 2)
            for _ in range(12):
                miss = wanted - self._on_tissue(b, there)
                there = (there + np.column_stack([miss.real, miss.imag])).clip(0, SIDE - 1)
            if (inside := abs(wanted - self._on_tissue(b, there)) < 1e-3).any():
                found.append(abs(as_complex(maps[a](raw[inside]) - maps[b](there[inside]))))
        return np.concatenate(found)

    def _on_tissue(self, name, raw):
        truth, row = self.truth[name]
        return truth.on_tissue(row, *raw.T)


def maps_in(folder):
    """Read the maps from raw pixels to the volume out of its tile specs."""
    project = nm.load(folder / "tiles.json")
    tiles, transforms = as_stated(project.tiles, project.stage)
    maps = TileMaps(tiles=tiles, transforms=transforms)
    return {name: lambda p, row=row: maps.forward(row, p) for row, name in enumerate(tiles.ids)}
