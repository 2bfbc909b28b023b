"""The formats of acquisition software. Like `formats.known`, it imports none of them."""

from napari_montage.formats.base.registry import Format

MICROSCOPES: tuple[Format, ...] = ()
