"""Draw the README's picture of the raw sample: ``python docs/make_picture.py``."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

import napari_montage as nm

DOCS = Path(__file__).parent
PANELS = (("none", "affine transforms alone", (250, 290)), ("auto", "corrected", (261, 304)))
"""The correction, the title, and the ``(x, y)`` at which that mosaic shows the same tissue."""
WIDTH, HEIGHT, SCALE = 300, 200, 2
GUTTER_PX, TITLE_PX = 12, 44


def two_colours(project: nm.Project, corner: tuple[int, int]) -> Image.Image:
    """Draw the tiles like a chessboard: every other one in green, and the rest in magenta."""
    ids, region = project.tiles.ids, (*corner, WIDTH, HEIGHT)
    even = [name for name in ids if (int(name[1]) + int(name[-1])) % 2 == 0]  # As in "r1_c3".
    odd = [name for name in ids if name not in even]
    green, magenta = (
        nm.mosaic(nm.on_top(project, top), region=region, scale=SCALE)[0].compute()
        for top in (even, odd)
    )
    return Image.fromarray(np.dstack([magenta, green, magenta]))


def picture() -> Image.Image:
    """Put the sample without a correction beside the corrected one."""
    raw = nm.find_matches(nm.load(DOCS.parent / "sample_data/raw/tiles.json"))
    step = WIDTH * SCALE + GUTTER_PX
    page = Image.new("RGB", (2 * step - GUTTER_PX, HEIGHT * SCALE + TITLE_PX), "white")
    pen, font = ImageDraw.Draw(page), ImageFont.load_default(26)
    for column, (correct, title, corner) in enumerate(PANELS):
        project = nm.level(nm.solve(raw, correct=correct))
        page.paste(two_colours(project, corner), (column * step, TITLE_PX))
        pen.text((column * step + 8, 6), title, "black", font)
    return page


if __name__ == "__main__":
    picture().save(DOCS / "images/before-after.jpg", quality=90, subsampling=0)
