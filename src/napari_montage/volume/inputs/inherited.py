"""What a volume takes over from an earlier reading, such as that of the input of a series."""

from __future__ import annotations

from dataclasses import dataclass

from napari_montage.core.records.ledger import Omission


@dataclass(frozen=True, kw_only=True)
class Inherited:
    """What the aligned files do not know of their own input. The fields are as in `Intake`."""

    files: tuple[str, ...] = ()
    omissions: tuple[Omission, ...] = ()
    doubts: tuple[str, ...] = ()
