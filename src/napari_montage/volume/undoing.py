"""Put the folder of a volume back as it was before a repair, to the bit.

The files of the store never change. So the manifest and the user's repairs are all that must be
kept, and the tile specs and the report follow from them.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import msgspec

from napari_montage.core.errors import MontageError
from napari_montage.formats.base.files import cause
from napari_montage.formats.base.safe_writing import failures_named, write_bytes

from .dense.repairs import repairs_path
from .folds.marks import marks_path
from .outputs import result_files
from .runner import tidying
from .runner.manifest import Volume, read_volume, repair_name
from .runner.store import Store


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """All that a repair of the section at ``z`` can change.

    Attributes
    ----------
    manifest
        Packed, since a history holds many.
    files
        The content of each file of the section's repairs; None where there is no such file.
    """

    z: float
    manifest: bytes
    files: dict[Path, bytes | None]

    @classmethod
    def of(cls, store: Store, z: float) -> Snapshot:
        """Take one of the folder as it is."""
        volume = read_volume(store.folder)
        own = volume.sections[volume.index(z)].input_z
        paths = store.folder / repair_name(own), repairs_path(store, own), marks_path(store, own)
        manifest = zlib.compress(msgspec.msgpack.encode(volume), 1)
        return cls(z=z, manifest=manifest, files={path: _content(path) for path in paths})

    def restore(self, store: Store, *, over: Snapshot) -> None:
        """Write what differs from ``over``, in which state the folder must still be."""
        if Snapshot.of(store, self.z) != over:
            raise MontageError(f"{store.folder} has been changed from elsewhere. Open it again.")
        if self.manifest != over.manifest:
            tidying.check_results(store, (), overwrite=False)
            volume = msgspec.msgpack.decode(zlib.decompress(self.manifest), type=Volume)
            result_files.write_tiles(store, volume)
            result_files.write_records(store, volume)
        for path, content in self.files.items():
            if content != over.files[path]:
                _replace(path, content)


@contextmanager
def all_or_nothing(store: Store, z: float) -> Iterator[Snapshot]:
    """Give a snapshot, and go back to it if the repair of a section fails or is cancelled."""
    before = Snapshot.of(store, z)
    try:
        yield before
    except BaseException:
        before.restore(store, over=Snapshot.of(store, z))
        raise


def _content(path: Path) -> bytes | None:
    try:
        return path.read_bytes() if path.exists() else None
    except OSError as error:
        raise MontageError(f"{path}: cannot be read: {cause(error)}.") from None


def _replace(path: Path, content: bytes | None) -> None:
    with failures_named(path):
        if content is None:
            path.unlink()
        else:
            path.parent.mkdir(exist_ok=True)
            write_bytes(path, content)
