"""A format that napari-montage does not know: under a line ``TOY``, ``file@x@y`` for each tile."""

import numpy as np

from napari_montage.core.records.tile_images import TileImage
from napari_montage.formats.base.listing import ListedTile, TileList, at_position, name_by_file
from napari_montage.formats.base.registry import Format, Handlers, Holds
from napari_montage.formats.base.safe_writing import write_bytes
from napari_montage.formats.base.text import read_lines

SOLVED = "TOY solved"


def read(request):
    listing = TileList(path=request.path, format="toy")
    for line in filter(None, read_lines(request.path)[1:]):
        file, x, y = line.split("@")
        place = at_position(float(x), float(y))
        listing.add(ListedTile(id="", z=0.0, coefficients=place, image=TileImage(path=file)))
    return name_by_file(listing)


def write(path, tiles, transforms, rows):
    origins = transforms.apply_each(np.zeros((len(tiles), 2))).tolist()
    lines = [f"{tiles.images[row].path}@{origins[row][0]}@{origins[row][1]}" for row in rows]
    write_bytes(path, "\n".join([SOLVED, *lines]).encode())
    return ["A toy keeps positions only."]


TOY = Format(
    title="Toy positions",
    holds=Holds.TILES,
    suffixes=(".toy",),
    saved_as=(".toy",),
    code=Handlers(
        recognises=lambda probe: probe.text.startswith("TOY"),
        read_tiles=read,
        write_tiles=write,
        is_ours=lambda path, head: head.startswith(SOLVED.encode()),
    ),
)
