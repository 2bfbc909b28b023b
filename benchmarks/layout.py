"""Finding the layout from the images: against stage positions, and at ten times the tiles."""

import shutil
import time
from pathlib import Path

import numpy as np
from harness import SHARED, WORK, table

import napari_montage as nm
from napari_montage.core.records.project import Project
from napari_montage.simulate.raw_maps import RawRecipe
from napari_montage.simulate.raw_tiles import make_raw_section
from napari_montage.simulate.section import Grid

FAFB = SHARED / "data" / "fafb-section"
GRIDS = ((5, 10), (20, 25))


def under_random_names(images: Path, folder: Path) -> Path:
    """Copy images under names of letters, which tell neither a place nor an order."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    rng = np.random.default_rng(0)
    for image in sorted(images.iterdir()):
        name = "".join(rng.choice(list("abcdefghijklmnopqrstuvwxyz"), 10))
        shutil.copyfile(image, folder / f"{name}{image.suffix}")
    return folder


def stitched(project: Project, repeats: int) -> tuple[int, int, int, float]:
    """Match and solve. Give the tiles, the groups, the seams, and the least CPU seconds."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        solved = nm.solve(nm.find_matches(project))
        times.append(time.process_time() - start)
    group = solved.solution.group
    groups = group.max() + 1 + (group < 0).sum()
    return len(project.tiles), int(groups), len(solved.matches.pairs), min(times)


def simulated(rows: int, columns: int) -> Path:
    """Make a section of 512 px tiles under random names, once."""
    folder = WORK / "layout" / f"{rows}x{columns}"
    if not (folder / "ready").exists():
        make_raw_section(RawRecipe(grid=Grid(rows=rows, columns=columns, overlap=0.12)), folder)
        under_random_names(folder / "images", folder / "shuffled")
        (folder / "ready").touch()
    return folder / "shuffled"


def compare(title: str, projects: dict[str, Project], repeats: int) -> None:
    """Print the figures of some projects, with each one's time as a multiple of the first's."""
    rows = [(name, *stitched(project, repeats)) for name, project in projects.items()]
    header = ("input", "tiles", "groups", "seams", "CPU s", "ratio")
    table(title, header, [(*row, row[-1] / rows[0][-1]) for row in rows])


def main(repeats: int) -> None:
    """Print both ratios."""
    repeats = min(repeats, 2)
    real = {
        "stage positions": nm.load(FAFB / "layout_acquire.txt", images=FAFB / "images_LC"),
        "random names": nm.load(under_random_names(FAFB / "images_LC", WORK / "layout" / "fafb")),
    }
    compare("The FAFB section with and without positions", real, repeats)
    grids = {f"{rows} × {columns}": nm.load(simulated(rows, columns)) for rows, columns in GRIDS}
    compare("Simulated tiles without positions", grids, repeats)
