"""The files under ``work``. Each is named after its content, and so never changes."""

from __future__ import annotations

import hashlib
import io
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_montage.core.errors import MontageError
from napari_montage.core.records.project import Project
from napari_montage.formats.base.files import cause
from napari_montage.formats.base.safe_writing import failures_named, write_bytes
from napari_montage.formats.project.project_file import SUFFIX, project_bytes, read_project

Arrays = dict[str, NDArray[Any]]
_NAME = r"[0-9a-f]{32}\.(?:npz|montage|specs|seams)"
_SMALL_PROJECT_BYTES, _KEPT_PROJECTS = 2**18, 64


def digest(*parts: bytes) -> str:
    """Name some content."""
    total = hashlib.sha256()
    for part in parts:
        total.update(len(part).to_bytes(8))
        total.update(part)
    return total.hexdigest()[:32]


def names_in(document: bytes) -> list[str]:
    """List the files of a store that some JSON names."""
    return re.findall(f'"({_NAME})"', document.decode(errors="replace"))


@dataclass(frozen=True)
class Store:
    """The work of one output folder, which the client and all workers see under one path.

    Attributes
    ----------
    run
        Names the run that a task belongs to. Within one, a small project is read only once.
        Reading also looks for its images, which may come and go between two runs.
    """

    folder: Path
    run: str = ""

    @property
    def work(self) -> Path:
        """Where the files lie."""
        return self.folder / "work"

    @property
    def done(self) -> Path:
        """Where it is noted which task gave which files."""
        return self.work / "done"

    @property
    def repairs(self) -> Path:
        """Where the user's repairs lie, which no run changes."""
        return self.folder / "repairs"

    @property
    def is_prepared(self) -> bool:
        """Whether an alignment has begun in this folder."""
        return os.path.isdir(self.done)

    def names(self) -> list[str]:
        """List the files."""
        return [name for name in os.listdir(self.work) if re.fullmatch(_NAME, name)]

    def prepare(self) -> None:
        """Make the folders."""
        with failures_named(self.folder):
            self.done.mkdir(parents=True, exist_ok=True)

    def path(self, name: str) -> Path:
        """Find a file by its name."""
        if not re.fullmatch(_NAME, name):
            raise MontageError(f"{self.folder}: {name!r} is not the name of a piece of work.")
        return self.work / name

    def put_bytes(self, data: bytes, suffix: str) -> str:
        """Keep some bytes, and give their name."""
        if not (path := self.path(digest(data) + suffix)).exists():
            write_bytes(path, data, tidy=False)
        return path.name

    def read(self, name: str) -> bytes:
        """Read what `put_bytes` has kept, and check it against its name."""
        try:
            data = self.path(name).read_bytes()
        except OSError as error:
            raise MontageError(
                f"{self.path(name)}: cannot be read: {cause(error)}. Run align again."
            ) from None
        if not name.startswith(digest(data)):
            raise MontageError(f"{self.path(name)} is damaged. Delete it, and run align again.")
        return data

    def put(self, **arrays: Any) -> str:
        """Keep some arrays, and give their name. How they lie in memory has no part in it."""
        buffer = io.BytesIO()
        ordered = {name: np.asarray(array, order="C") for name, array in arrays.items()}
        np.savez(buffer, allow_pickle=False, **ordered)
        return self.put_bytes(buffer.getvalue(), ".npz")

    def arrays(self, name: str) -> Arrays:
        """Read what `put` has kept."""
        with np.load(io.BytesIO(self.read(name)), allow_pickle=False) as archive:
            return dict(archive)

    def put_project(self, project: Project) -> str:
        """Keep a project, and give its name. This also mends a damaged file of that name."""
        data = project_bytes(project, self.work)
        name = digest(data) + SUFFIX
        write_bytes(self.path(name), data, tidy=False)
        return name

    def project(self, name: str) -> Project:
        """Read what `put_project` has kept."""
        with suppress(OSError):  # Reading says what is wrong.
            if self.run and self.path(name).stat().st_size <= _SMALL_PROJECT_BYTES:
                return _small_project(self, name)
        return read_project(self.path(name))

    def remember(self, key: str, result: bytes) -> None:
        """Note what a task gave."""
        write_bytes(self.done / f"{key}.json", result, tidy=False)

    def recall(self, key: str) -> bytes | None:
        """Give what a task gave, unless it has not run or a file that it made is gone."""
        try:
            result = (self.done / f"{key}.json").read_bytes()
        except OSError:
            return None
        return result if all(self.path(name).exists() for name in names_in(result)) else None


@lru_cache(_KEPT_PROJECTS)
def _small_project(store: Store, name: str) -> Project:
    return read_project(store.path(name))
