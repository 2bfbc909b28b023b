"""The OME-XML of a file, and the files of its set, which may have been renamed."""

from __future__ import annotations

import os
import re
from functools import cached_property
from pathlib import Path
from xml.etree.ElementTree import Element

from napari_montage.core.errors import MontageError
from napari_montage.formats.base.text import read_utf8
from napari_montage.formats.base.xml_text import parse_xml
from napari_montage.images.files.header import TIFF_MARKS, naming_faults
from napari_montage.images.files.tiff import open_tiff

_SUFFIXES = (".tif", ".tiff", ".tf2", ".tf8", ".btf", ".ome", ".xml")
_ROOT_UUID = re.compile(r"""<(?:\w+:)?OME\b[^>]*?\sUUID\s*=\s*["']([^"']*)""")


def _text(path: Path) -> tuple[str | None, bool]:
    """Read a file's OME-XML, and say whether the file is a TIFF."""
    with naming_faults(str(path), "it is damaged"), path.open("rb") as file:
        if file.read(4) in TIFF_MARKS:
            with open_tiff(file) as tiff:
                return tiff.ome_metadata, True
    return read_utf8(path).decode(), False


class FileSet:
    """The files of one folder. Each OME file bears a UUID, by which the others refer to it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._uuids: dict[str, str | None] = {}

    def document(self, path: Path) -> Element | None:
        """Parse a file's OME-XML, following it to the companion file if it says so."""
        root, is_tiff = self._parsed(path)
        if root is None or not is_tiff or (link := root.find("{*}BinaryOnly")) is None:
            return root
        name = self.find(link.get("MetadataFile", "-"), link.get("UUID", ""))
        return self._parsed(self._folder / name)[0]

    def _parsed(self, path: Path) -> tuple[Element | None, bool]:
        text, is_tiff = _text(path)
        try:
            return parse_xml(text) if text else None, is_tiff
        except ValueError:
            raise MontageError(f"{path}: the file or its OME-XML is damaged.") from None

    def uuid_of(self, name: str) -> str | None:
        """Give the UUID that a file bears, if it can be read and has one."""
        if name not in self._uuids:
            try:
                found = _ROOT_UUID.search(_text(self._folder / name)[0] or "")
            except MontageError:
                found = None
            self._uuids[name] = found[1].strip() if found else None
        return self._uuids[name]

    @cached_property
    def _names(self) -> dict[str | None, str]:
        names = sorted(os.listdir(self._folder), reverse=True)
        return {self.uuid_of(name): name for name in names if name.lower().endswith(_SUFFIXES)}

    def find(self, name: str, uuid: str) -> str:
        """Give today's name of a file, or the recorded one if no file bears its UUID."""
        if not uuid or self.uuid_of(name) == uuid:
            return name
        return self._names.get(uuid, name)

    def files_of(self, root: Element, file: Path) -> dict[Element, str]:
        """Give the file that each ``TiffData`` element means, under its present name."""
        links = {}
        for data in root.findall("{*}Image/{*}Pixels/{*}TiffData"):
            link = data.find("{*}UUID")
            links[data] = ("", "") if link is None else (link.get("FileName", ""), link.text or "")
        only_one = len(set(links.values())) == 1 and file.suffix.lower() not in (".ome", ".xml")
        names = {}
        for name, uuid in set(links.values()):
            is_own = only_one or uuid.strip() == self.uuid_of(file.name) or not (name or uuid)
            names[name, uuid] = file.name if is_own else self.find(name, uuid.strip())
        return {data: names[link] for data, link in links.items()}

    def has(self, name: str) -> bool:
        """Say whether a file is there."""
        return os.path.isfile(self._folder / name)
