"""How the canvas draws a window: in the tiles' own values, or in colours that compare tiles."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from napari_montage.images.contrast import limits_of
from napari_montage.images.greys import EIGHT_BITS, Limits, PixelType
from napari_montage.images.pixels import Pixels
from napari_montage.images.plane import Plane
from napari_montage.images.store import ImageStore

from .blending.shading import Shading
from .composing import blended, piled
from .preview import Tint, paint, tinted, trace
from .scene import Scene, Window
from .warp import Patch

_MOST_BLENDED, _MOST_CUT = 1000, 64
"""In a shrunk view of more tiles than these, a blend or the path of a cut is too fine to see."""


@dataclass(frozen=True)
class Look:
    """The type that most planes have, and the values of it that show as black and white."""

    type: PixelType
    limits: Limits

    @classmethod
    def of(cls, store: ImageStore, planes: list[Plane]) -> Look | None:
        """Judge by a sample of some planes. None means that there is no plane."""
        if not (sample := planes[:: len(planes) // 32 + 1]):
            return None
        usual = PixelType.of_most(sample)
        typical = [plane for plane in sample if plane.pixels.dtype == usual.dtype]
        return cls(usual, limits_of(store.tiles, typical))

    def adapt(self, store: ImageStore, patch: Patch) -> Patch:
        """Bring a tile of another bit depth, or with other colours, to the values of the rest."""
        if not self.type.fits(plane := patch.plane):
            stretch = self.type.stretch_for(plane, store.stated, invert=store.tiles.imaging.invert)
            patch.plane = self.type.convert(plane, *stretch)
        return patch


@dataclass(frozen=True, kw_only=True)
class Style:
    """By default a picture has the values of an export. With colours it is RGBA, for the eye.

    Attributes
    ----------
    blend
        A value of `Rendering.blend`.
    two_colour
        Whether the lowest tile is green and the highest magenta.
    tint
        The one colour of all tiles, which goes before `two_colour`.
    outlines
        With colours: whether to draw the edge of a tile that has no image.
    limits
        With colours: the values of black and white, if not those that suit the tiles.
    """

    blend: str = "hard"
    two_colour: bool = False
    tint: Tint | None = None
    outlines: bool = False
    limits: Limits | None = None

    @property
    def has_colours(self) -> bool:
        """Whether the picture is RGBA."""
        return self.two_colour or self.tint is not None

    def blend_for(self, tiles: int, window: Window) -> str | None:
        """Choose the blend for a window with so many tiles. None piles them, which is quickest."""
        is_shrunk = window.step > 1
        if self.has_colours or (is_shrunk and tiles > _MOST_BLENDED):
            return None
        return "hard" if self.blend == "seam" and is_shrunk and tiles > _MOST_CUT else self.blend


@dataclass(frozen=True, eq=False)
class Request:
    """What to draw, from which images, and how."""

    store: ImageStore
    scene: Scene
    style: Style

    def drawn(
        self, found: Iterable[Patch], window: Window, look: Look | None, blend: str | None
    ) -> Pixels | None:
        """Put the patches of a window together. None stands for a blank picture."""
        store, scene, style = self.store, self.scene, self.style
        if look is not None:
            found = (look.adapt(store, patch) for patch in found)
        shading = Shading(scene.brightness, scene.tiles) if scene.brightness else None
        if style.has_colours:
            limits = style.limits or (look.limits if look else EIGHT_BITS)
            picture = paint(found, window, limits, two_colour=style.tint is None, shading=shading)
            if style.outlines:
                bare = [row for row in scene.visible(window).tolist() if not store.has_image(row)]
                trace(picture, scene, window, bare)
            return picture if style.tint is None else tinted(picture, style.tint)
        if look is None:
            return None
        if blend is None:
            return piled(found, window, look.type, shading)
        return blended(found, scene, window, look.type, blend=blend, shading=shading)
