"""The files under ``work``. Each is named after its content, and so never changes."""

from __future__ import annotations

import hashlib
import io
import os
import re
import secrets
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.errors import MontageError
from ..core.project import Project
from ..formats.files import cause, write_bytes
from ..formats.project_file import SUFFIX, read_project, write_project

Arrays = dict[str, NDArray[Any]]
_NAME = r"[0-9a-f]{32}\.(?:npz|montage|specs)"


def digest(*parts: bytes) -> str:
    """Name some content."""
    total = hashlib.sha256()
    for part in parts:
        total.update(len(part).to_bytes(8))
        total.update(part)
    return total.hexdigest()[:32]


@dataclass(frozen=True)
class Store:
    """The work of one output folder, which the client and all workers see under one path."""

    folder: Path

    @property
    def work(self) -> Path:
        """Where the files lie."""
        return self.folder / "work"

    def prepare(self) -> None:
        """Make the folders."""
        try:
            (self.work / "done").mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise MontageError(f"{self.folder}: cannot be written: {cause(error)}.") from None

    def path(self, name: str) -> Path:
        """Find a file by its name."""
        if not re.fullmatch(_NAME, name):
            raise MontageError(f"{self.folder}: {name!r} is not the name of a piece of work.")
        return self.work / name

    def put_bytes(self, data: bytes, suffix: str) -> str:
        """Keep some bytes, and give their name."""
        if not (path := self.path(digest(data) + suffix)).exists():
            write_bytes(path, data)
        return path.name

    def read(self, name: str) -> bytes:
        """Read them."""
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
        """Keep some arrays."""
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, array in arrays.items():
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                    np.lib.format.write_array(
                        member, np.array(array, order="C"), allow_pickle=False
                    )
        return self.put_bytes(buffer.getvalue(), ".npz")

    def arrays(self, name: str) -> Arrays:
        """Read them."""
        with np.load(io.BytesIO(self.read(name)), allow_pickle=False) as archive:
            return dict(archive)

    def put_project(self, project: Project) -> str:
        """Keep a project."""
        draft = self.work / f".{secrets.token_hex(8)}.part"
        try:
            write_project(draft, project)
            with zipfile.ZipFile(draft) as archive:
                name = digest(*map(archive.read, archive.namelist())) + SUFFIX
            os.replace(draft, self.path(name))
        finally:
            draft.unlink(missing_ok=True)
        return name

    def project(self, name: str) -> Project:
        """Read it."""
        return read_project(self.path(name))

    def remember(self, key: str, result: bytes) -> None:
        """Note what a task gave."""
        write_bytes(self.work / "done" / f"{key}.json", result)

    def recall(self, key: str) -> bytes | None:
        """Give what a task gave, unless it has not run or a file that it made is gone."""
        try:
            result = (self.work / "done" / f"{key}.json").read_bytes()
        except OSError:
            return None
        names = re.findall(f'"({_NAME})"', result.decode(errors="replace"))
        return result if all(self.path(name).exists() for name in names) else None
