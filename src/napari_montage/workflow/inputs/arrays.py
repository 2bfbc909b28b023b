"""Make a project of tiles that are arrays in memory."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

from napari_montage.core.arrays import Floats, as_complex
from napari_montage.core.errors import MontageError, count
from napari_montage.core.geometry.lenses import Lens
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.ledger import Omission, some_names
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Controls, Project, Provenance
from napari_montage.core.records.tile_images import ArrayLike, HeldArray, TileImage
from napari_montage.core.records.tiles import Origin, Tiles
from napari_montage.formats.base.files import MAX_COORDINATE
from napari_montage.images.sources.opening import array_source
from napari_montage.images.sources.protocol import ImageSource


def project_from_arrays(
    images: Sequence[ArrayLike], positions: npt.ArrayLike, *, ids: Sequence[str] | None = None
) -> Project:
    """Make one section of arrays, without reading or copying their pixels.

    Parameters
    ----------
    images : N arrays of (rows, columns) or (rows, columns, channels)
        Of NumPy, dask or Zarr. Three channels are RGB. Of any other number the first is read, and
        the rest go into the ledger.
    positions : (N, 2) array
        Where the stage had the first pixel of each, as ``(x, y)`` in pixels.
    ids
        A unique name for each tile; by default its number, from 0.
    """
    number = len(images)
    if number == 0:
        raise MontageError("There are no images.")
    names = _checked_ids(range(number) if ids is None else ids, number)
    at = _checked_positions(positions, names)
    sources = {name: _source(name, image) for name, image in zip(names, images, strict=True)}
    tiles = Tiles(
        ids=names,
        z=np.zeros(number),
        size=np.array([source.shape[::-1] for source in sources.values()], float),
        groups=("0.0",) * number,
        images=tuple(TileImage(found=True, array=HeldArray(values=image)) for image in images),
        lenses=(Lens(),),
        lens_index=np.zeros(number, np.intp),
        origin=Origin(format="arrays", records=("",) * number),
    )
    unturned, unmirrored = np.ones(number, complex), np.zeros(number, bool)
    stage = Transforms.from_similarity(unturned, as_complex(at), unmirrored)
    return Project(
        tiles=tiles,
        stage=stage,
        matches=Matches.none(),
        controls=Controls.free(stage),
        provenance=Provenance(omissions=_unused_channels(sources)),
    )


def _checked_ids(ids: Sequence[object], number: int) -> tuple[str, ...]:
    names = tuple(map(str, ids))
    if len(names) != number:
        raise MontageError(f"There are {count(len(names), 'id')} for {count(number, 'image')}.")
    name, uses = Counter(names).most_common(1)[0]
    if uses > 1:
        raise MontageError(f"The id {name!r} is given to {uses:,} tiles.")
    return names


def _checked_positions(positions: npt.ArrayLike, names: Sequence[str]) -> Floats:
    wanted = f"The positions must be one (x, y) for each of {count(len(names), 'image')}"
    try:
        at = np.array(positions, float)
    except (TypeError, ValueError):
        raise MontageError(f"{wanted}, but they are not a table of numbers.") from None
    if at.shape != (len(names), 2):
        raise MontageError(f"{wanted}, but their shape is {at.shape}.")
    if not (usable := (abs(at) <= MAX_COORDINATE).all(1)).all():
        name = names[int(usable.argmin())]
        raise MontageError(f"Tile {name}: its position is NaN, infinite or huge.")
    return at


def _source(name: str, image: ArrayLike) -> ImageSource:
    source = array_source(f"Tile {name}", image)
    if source.channels > min(source.shape):
        raise MontageError(f"Tile {name}: its shape is {image.shape}. Channels must come last.")
    return source


def _unused_channels(sources: dict[str, ImageSource]) -> tuple[Omission, ...]:
    unused = {
        name: source.channels - 1
        for name, source in sources.items()
        if source.channels not in (1, 3)
    }
    if not unused:
        return ()
    total = sum(unused.values())
    text = (
        f"No tile uses {count(total, 'channel')} of {count(len(unused), 'array')}: "
        f"{some_names(list(unused))}. A tile is read as one channel, or as RGB. To stitch another "
        "channel, give it as arrays of its own."
    )
    return (Omission(kind="channel", number=total, text=text, names=tuple(unused)),)
