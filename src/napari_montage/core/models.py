"""The models: the kinds of transform that a solve can give each tile.

Everything that depends on the model asks its entry in `MODEL_BY_NAME`, and never compares names.
The options are made from this table, so the module imports without NumPy.
"""

from dataclasses import dataclass

Powers = tuple[tuple[int, int], ...]
"""Monomials ``xⁱ yʲ``, each as ``(i, j)``."""

_CONSTANT: Powers = ((0, 0),)
_LINEAR: Powers = (*_CONSTANT, (1, 0), (0, 1))
_QUADRATIC: Powers = (*_LINEAR, (2, 0), (1, 1), (0, 2))
_CUBIC: Powers = (*_QUADRATIC, (3, 0), (2, 1), (1, 2), (0, 3))


@dataclass(frozen=True, kw_only=True)
class Model:
    """What a solve may change about a tile.

    A solve has two parts. The *prior* places the tiles rigidly, and a linear system then adds a
    *step* to each tile: a polynomial in the tile's x and y.

    Attributes
    ----------
    powers
        The monomials of the step, up to degree 3. They begin with 1, x and y, as far as the model
        has them, and with each monomial come those that divide it. Without any, the prior is
        the result.
    is_conformal
        Whether x and y enter only as ``x + iy``, so that angles are kept. They then share one
        unknown, and the system's matrix is complex.
    rotates
        Whether the prior fits rotations. If not, each tile keeps that of the input.
    whole_section
        The name of the model by which a rough alignment moves a section of such tiles.
    """

    powers: Powers
    is_conformal: bool = False
    rotates: bool = True
    whole_section: str = "affine"

    @property
    def has_step(self) -> bool:
        """Whether a linear system is solved after the prior."""
        return bool(self.powers)

    @property
    def degree(self) -> int:
        """The greatest degree of the step."""
        return max((i + j for i, j in self.powers), default=0)

    @property
    def deforms(self) -> bool:
        """Whether a tile can change its size or shape, which is what λ resists."""
        return self.degree > 0

    @property
    def is_curved(self) -> bool:
        """Whether straight lines can bend, so that no affine holds the result."""
        return self.degree > 1

    @property
    def unknowns(self) -> int:
        """The unknowns of a tile in the model's largest system: k, in the shapes of arrays."""
        if not self.has_step:
            return 3  # The prior's own: x, y and the angle.
        return len(self.powers) - 1 if self.is_conformal else len(self.powers)


MODEL_BY_NAME = {
    "translation": Model(powers=_CONSTANT, rotates=False, whole_section="rigid"),
    "rigid": Model(powers=(), whole_section="rigid"),
    "similarity": Model(powers=_LINEAR, is_conformal=True, whole_section="similarity"),
    "affine": Model(powers=_LINEAR),
    "polynomial2": Model(powers=_QUADRATIC),
    "polynomial3": Model(powers=_CUBIC),
}
"""The models, from the stiffest to the most supple. Projects and settings store these names."""
