"""The options of a solve, each with its label and help."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

from .errors import MontageError

MODELS = ("translation", "rigid", "similarity", "affine", "polynomial2", "polynomial3")
PRIORS = ("rigid", "input")
LARGEST = 1e30
"""The greatest λ, stiffness or weight; beyond it their products could overflow."""


def _option(default: Any, label: str, text: str, **more: Any) -> Any:
    return field(default=default, metadata={"label": label, "help": text, **more})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to solve. Every field is described in ``docs/reference.md``."""

    model: str = _option(
        "affine", "Model", "The kind of transform that each tile gets.", choices=MODELS
    )
    lam: float | None = _option(
        None, "λ", "Stiffness of the tiles, in weight × px². None chooses it from the data."
    )
    keep_scale: bool = _option(
        True, "Keep scale", "Remove the bias that shrinks the section at low λ."
    )
    filter: bool = _option(
        True, "Reject wrong matches", "Mark stray matches and false pairs, and solve without them."
    )
    regularise: bool = _option(
        True,
        "Regularise",
        "Hold tiles near the prior. Off is for comparison: one tile is fixed and far ones shrink.",
    )
    prior: str = _option(
        "rigid",
        "Prior",
        "What λ holds the tiles to: the rigid approximation, or the input transforms.",
        choices=PRIORS,
    )
    min_matches: int = _option(1, "Least matches a pair", "Pairs with fewer are not used.", least=1)
    max_matches: int = _option(
        0, "Most matches a pair", "Larger pairs are thinned evenly to this many. 0 uses all."
    )
    stiffness_translation: float = _option(
        0.0, "Translation (× λ)", "Stiffness of the tile centres, in units of λ. 0 frees them."
    )
    stiffness_x: float = _option(
        1.0, "Along x (× λ)", "Stiffness of the two entries that multiply x.", least=1e-6
    )
    stiffness_y: float = _option(
        1.0, "Along y (× λ)", "Stiffness of the two entries that multiply y.", least=1e-6
    )
    stiffness_quadratic: float = _option(
        1.0,
        "Quadratic (× λ)",
        "Stiffness of the terms of degree 2. At 1, moving a corner costs as much as by a linear term.",
        least=1e-6,
    )
    stiffness_cubic: float = _option(
        1.0, "Cubic (× λ)", "Stiffness of the terms of degree 3, scaled likewise.", least=1e-6
    )

    def __post_init__(self) -> None:
        for option in fields(self):
            value, least = getattr(self, option.name), option.metadata.get("least", 0)
            if choices := option.metadata.get("choices"):
                if value not in choices:
                    raise MontageError(f"{option.name} is {value!r}; use {', '.join(choices)}.")
            elif option.type in (int, float) and not least <= value <= LARGEST:
                raise MontageError(f"{option.name} is {value}; use {least:g} to {LARGEST:g}.")
        if self.lam is not None and not (math.isfinite(self.lam) and 0 < self.lam <= LARGEST):
            raise MontageError(f"lambda is {self.lam}; it must be above 0 and at most {LARGEST:g}.")

    @property
    def has_lambda(self) -> bool:
        """Whether λ plays a part."""
        return self.regularise and self.model not in ("translation", "rigid")
