"""The versions of a stored format, and the steps that lead from each to the next."""

from __future__ import annotations

from collections.abc import Callable, MutableMapping
from dataclasses import dataclass
from typing import Any

from napari_montage.core.errors import MontageError

Document = dict[str, Any]
"""The JSON of a file, decoded."""
NamedArrays = MutableMapping[str, Any]
"""The arrays beside it, by name. Only a project has any."""
Step = Callable[[Document, NamedArrays], None]
"""Changes what was read, in place, into what the next version would hold."""


@dataclass(frozen=True, kw_only=True)
class StoredFormat:
    """A format of our own. Its reader knows only the current version, to which the steps lead.

    Attributes
    ----------
    name
        The value of ``"format"`` in its documents.
    noun
        What messages call such a file, with its article.
    steps
        From version 1 to 2, from 2 to 3, and so on. Adding one makes a new version.
    """

    name: str
    noun: str
    steps: tuple[Step, ...] = ()

    @property
    def version(self) -> int:
        """The version that is written."""
        return len(self.steps) + 1

    def header(self) -> Document:
        """Give the keys that a document starts with."""
        return {"format": self.name, "version": self.version}

    def upgrade(self, document: Any, arrays: NamedArrays | None = None) -> Document:
        """Bring a document and its arrays to the current version, in place.

        Returns
        -------
        content
            The document without the keys of `header`.

        Raises
        ------
        MontageError
            If it is of another format or a newer version. The caller adds the name of the file.
        ValueError
            If it states no valid version.
        """
        if not isinstance(document, dict) or document.pop("format", None) != self.name:
            raise MontageError(f'this is not {self.noun}; it lacks "format": "{self.name}".')
        version = document.pop("version", None)
        if not isinstance(version, int | float) or version < 1 or version % 1:
            raise ValueError(f"the version is {version!r}, not a whole number from 1")
        if version > self.version:
            release = f" ({document['written_by']})" if "written_by" in document else ""
            raise MontageError(
                f"a newer napari-montage{release} wrote this. This one reads up to format "
                f"{self.version}, and the file is of format {version}. Update napari-montage."
            )
        arrays = {} if arrays is None else arrays
        for step in self.steps[int(version) - 1 :]:
            step(document, arrays)
        return document
