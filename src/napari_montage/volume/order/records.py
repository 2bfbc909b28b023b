"""What checking the order leaves in the manifest."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from napari_montage.core.records.settings import Recipe
from napari_montage.volume.inputs.inherited import Inherited


@dataclass(frozen=True, kw_only=True)
class Finding:
    """One fault of the order, with the sections that it is about, by their z in the volume."""

    kind: Literal["swapped", "reversed", "misplaced", "duplicate", "lost"]
    z: list[float]
    text: str


@dataclass(frozen=True, kw_only=True)
class OrderCheck:
    """The faults of the order, and the value of ``--section-order`` that mends them, if any."""

    findings: list[Finding] = field(default_factory=list)
    likely: str = ""


@dataclass(frozen=True, kw_only=True)
class Request:
    """What a volume was asked to be made from, so that it can be made again in another order.

    Attributes
    ----------
    places
        The whole paths and the URLs, by their names in `Inputs`; empty if one of them has a secret.
    sections, z
        The choice of sections as it was written, and the z of those that were read for it.
    given
        The options of the recipe that override those of a project, even at their defaults.
    """

    places: dict[str, str]
    sections: str
    z: list[float]
    recipe: Recipe
    given: list[str]
    backend: str
    inherited: Inherited = Inherited()
