"""The options of every step, each with its label and help. Forms and flags are made from these."""

from dataclasses import Field, dataclass, field, fields
from typing import Annotated, Any, Literal

from napari_montage.core.errors import MontageError
from napari_montage.core.models import MODEL_BY_NAME

MODELS = tuple(MODEL_BY_NAME)
BACKENDS = ("auto", "cholmod", "scipy")
FRAMES = {
    "last": "before the last transform",
    "lens": "after the last transform labelled 'lens'",
    "raw": "in raw pixels",
    "render": "where Render puts them",
}
AXES = ("keep", "flip-y", "flip-x", "flip-xy", "swap", "swap-flip-y", "swap-flip-x", "swap-flip-xy")
CORRECTIONS = ("none", "lens", "elastic", "auto")
ORDERS = ("raster", "snake", "column-raster", "column-snake")
LARGEST = 1e30
"""The greatest λ, stiffness or weight; beyond it their products could overflow."""
_WIDEST_MARGIN_PX = 1e9
"""Far beyond any image, and still a number that every integer type in use can hold."""
_LEAST_FACTOR, _MOST_FACTOR = 1e-12, 1e12
"""The range of a factor on weights or on λ; float64 loses the lighter terms beyond it."""


def _option(default: Any, label: str, text: str, **more: Any) -> Any:
    return field(default=default, metadata={"label": label, "help": text, **more})


def _check(options: Any) -> None:
    """Refuse values out of range, and store the others as the plain types that files hold."""
    for option in fields(options):
        value = getattr(options, option.name)
        if value is not option.default:  # So that ``--help``, which has only these, is quick.
            object.__setattr__(options, option.name, _plain(option, value))


def _plain(option: Field[Any], value: Any) -> Any:
    name, meta = option.name, option.metadata
    if "choices" in meta:
        return _converted(name, value, Literal[meta["choices"]], ", ".join(meta["choices"]))
    if option.type is bool:
        return bool(_converted(name, value, _between(int, ge=0, le=1) | None, "True or False"))
    if option.type is str:
        return _converted(name, value, str, "a text")
    if option.type in (int, float):
        return _number(name, value, option.type, meta.get("least", 0), meta.get("most", LARGEST))
    return value


def _number(name: str, value: Any, kind: Any, least: float, most: float) -> Any:
    wanted = f"{'a whole number' if kind is int else 'a number'} from {least:g} to {most:g}"
    return _converted(name, value, _between(kind, ge=kind(least), le=kind(most)), wanted)


def _lambda(value: Any) -> float | None:
    if value is None or (isinstance(value, str) and value.lower() == "auto"):
        return None
    wanted = f"'auto', or a number above 0 and at most {LARGEST:g}"
    return _converted("lambda", value, _between(float, gt=0, le=LARGEST), wanted)


def _between(kind: type, **bounds: Any) -> Any:
    from msgspec import Meta

    return Annotated[kind, Meta(**bounds)]


def _converted(name: str, value: Any, kind: Any, wanted: str) -> Any:
    """Give a value a type. Any number will do for another, NumPy's too, but no text for one."""
    import msgspec

    is_text = isinstance(value, str | bytes)
    try:
        number = float(value) if hasattr(value, "__float__") and not is_text else value
        return msgspec.convert(number, kind, strict=is_text)
    except (msgspec.ValidationError, TypeError, OverflowError):
        shown = repr(value) if is_text else value
        raise MontageError(f"{name} is {shown}; use {wanted}.") from None


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to solve. A value that is out of range raises `MontageError`.

    Parameters
    ----------
    model
        The kind of transform that each tile gets: ``"translation"``, ``"rigid"``,
        ``"similarity"``, ``"affine"``, ``"polynomial2"`` or ``"polynomial3"``.
    lam
        λ, the stiffness of the tiles. None or ``"auto"`` chooses it from the data.
    keep_scale
        Whether to remove the bias that shrinks the section at low λ.
    filter
        Whether to mark stray matches and false pairs, and solve without them.
    regularise
        Whether to hold tiles near the prior. If not, one tile is fixed and far ones shrink.
    prior
        What λ holds the tiles to: the ``"rigid"`` approximation, or the ``"input"`` transforms.
    min_matches
        Pairs of tiles with fewer matches are not used.
    max_matches
        Larger pairs are thinned evenly to this many. 0 uses all.
    stiffness_translation
        A factor on λ for the centres of the tiles. 0 frees them.
    stiffness_x, stiffness_y
        Factors on λ for the coefficients that multiply x, and y.
    stiffness_quadratic, stiffness_cubic
        Factors on λ for the terms of degree 2, and 3. At 1, moving a corner by such a term costs
        as much as by a linear one.
    correct
        What to do about distortion: ``"none"``; ``"lens"``, one map for all tiles of a camera;
        ``"elastic"``, that and a smooth field for each tile; or ``"auto"``, the simplest model
        that held-out measurements support.
    polynomials
        Whether ``"auto"`` may give each tile a polynomial in place of an elastic field.
    elastic_stiffness
        The stiffness of the elastic fields: at 1, a tile is expected to bend by about a pixel,
        and at 100 by a tenth. 0 chooses it from the data.
    tolerance
        A seam whose worst stretch is further apart in the pixels is a fault.

    Examples
    --------
    >>> import napari_montage as nm
    >>> project = nm.load("sample_data/section/tiles.json", "sample_data/section/matches.json")
    >>> nm.solve(project, nm.Settings(model="similarity", lam=1000)).solution.lam
    1000.0
    """

    model: str = _option(
        "affine", "Model", "The kind of transform that each tile gets.", choices=MODELS
    )
    lam: float | None = _option(None, "λ", "Stiffness of the tiles; auto chooses it from the data.")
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
        choices=("rigid", "input"),
    )
    min_matches: int = _option(
        1, "Least matches a pair", "Pairs with fewer are not used.", least=1, most=10**9
    )
    max_matches: int = _option(
        0,
        "Most matches a pair",
        "Larger pairs are thinned evenly to this many. 0 uses all.",
        most=10**9,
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
        "Stiffness of degree 2. At 1, moving a corner costs as much as by a linear term.",
        least=1e-6,
    )
    stiffness_cubic: float = _option(
        1.0, "Cubic (× λ)", "Stiffness of the terms of degree 3, scaled likewise.", least=1e-6
    )
    correct: str = _option(
        "none",
        "Correct distortion",
        "Estimate a lens for each camera, also an elastic field for each tile, or what is needed.",
        choices=CORRECTIONS,
    )
    polynomials: bool = _option(
        True, "Try polynomials", "Let auto give each tile a polynomial, if that is enough."
    )
    elastic_stiffness: float = _option(
        0.0,
        "Elastic stiffness",
        "At 1 a tile bends by about a pixel, at 100 by a tenth. 0 chooses it from the data.",
        most=1e9,
    )
    tolerance: float = _option(
        3.0,
        "Seam tolerance (px)",
        "A seam whose worst stretch is further apart in the pixels is a fault.",
        least=1e-3,
        most=1e6,
    )

    def __post_init__(self) -> None:
        _check(self)
        object.__setattr__(self, "lam", _lambda(self.lam))

    @property
    def has_lambda(self) -> bool:
        """Whether λ plays a part."""
        return self.regularise and MODEL_BY_NAME[self.model].deforms

    @property
    def correcting(self) -> str:
        """Spell the settings that a correction depends on."""
        if self.correct == "none":
            return "none"
        return f"{self.correct} {self.model} {self.polynomials} {self.elastic_stiffness:g}"


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to understand the input."""

    columns: int = _option(
        0,
        "Columns",
        "For a folder of images: the tiles in a row. 0 takes the grid from the names.",
        most=10**6,
    )
    overlap: float = _option(
        10.0,
        "Overlap (%)",
        "For a folder of images: roughly how far tiles overlap, in percent.",
        most=90,
    )
    order: str = _option(
        "raster",
        "Order",
        "For a folder with columns given: the path along which the tiles are numbered.",
        choices=ORDERS,
    )
    axes: str = _option(
        "auto",
        "Stage axes",
        "How the stage axes lie to the image's. auto tries all when matches are sought.",
        choices=("auto", *AXES),
    )
    frame: str = _option(
        "last",
        "Match frame",
        "Where matches lie: before the last transform, after the lens, raw, or as in Render.",
        choices=tuple(FRAMES),
    )
    crop: tuple[int, int, int, int] = _option(
        (0, 0, 0, 0), "Crop (px)", "Margins of each image to leave out: left, top, right, bottom."
    )
    padding: str = _option(
        "auto",
        "Padding",
        "Whether black joined to an image's edge is padding, and so left out. auto infers it.",
        choices=("auto", "black", "none"),
    )
    invert: bool = _option(False, "Invert contrast", "Swap dark and bright.")
    pixel_size: float = _option(
        0.0,
        "Pixel size (nm)",
        "The size of a pixel in nanometres. 0 takes it from the input.",
        most=1e9,
    )
    pattern: str = _option(
        "",
        "Name pattern",
        "For a folder of images: how they are named, such as img_{z}_{row}_{col}_{c}.tif.",
    )
    channel: str = _option(
        "auto",
        "Channel to match",
        "Its name, its number from 0, mean or max of all, or auto for the most textured.",
    )
    plane: str = _option(
        "auto",
        "Plane to match",
        "In a tile of several planes: its number from 0, mean or max of all, or auto.",
    )

    def __post_init__(self) -> None:
        _check(self)
        if self.crop is Reading.crop:
            return
        if len(self.crop) != 4:
            raise MontageError(f"crop is {self.crop}; use four margins of 0 px or more.")
        margins = (_number("crop", margin, int, 0, _WIDEST_MARGIN_PX) for margin in self.crop)
        object.__setattr__(self, "crop", tuple(margins))


@dataclass(frozen=True, kw_only=True)
class Matching:
    """How to find matches."""

    search: float = _option(
        0.0,
        "Search radius (px)",
        "How far from its place a neighbour may be. 0 suits it to the tile size.",
        most=1e6,
    )
    features: bool = _option(
        True, "Try features", "Where correlation fails, as for turned tiles, try SIFT."
    )

    def __post_init__(self) -> None:
        _check(self)


@dataclass(frozen=True, kw_only=True)
class Rendering:
    """How to export the mosaic."""

    scale: float = _option(
        1.0, "Scale", "Pixels of the mosaic for one of a tile.", least=1e-6, most=8
    )
    blend: str = _option(
        "feather",
        "Seams",
        "Fade from tile to tile, cut halfway, or cut along the seam where the tiles agree best.",
        choices=("feather", "hard", "seam"),
    )
    flat_field: bool = _option(
        False, "Flat field", "Take out the shading that the tiles of a camera share."
    )
    match_brightness: bool = _option(
        False, "Match brightness", "Level the tiles by a gain and an offset each."
    )
    zarr_version: str = _option(
        "0.4",
        "OME-Zarr version",
        "0.5 packs chunks into shards, and so has far fewer files, but not every program reads it.",
        choices=("0.4", "0.5"),
    )

    def __post_init__(self) -> None:
        _check(self)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """All options together: what a settings file holds."""

    reading: Reading = Reading()
    matching: Matching = Matching()
    solver: Settings = Settings()
    rendering: Rendering = Rendering()


STAGES = ("montage", "rough", "fine", "seamless", "dense")


@dataclass(frozen=True, kw_only=True)
class Aligning:
    """How to align a volume. Sections are chosen as `Sections` spells them."""

    stages: tuple[str, ...] = STAGES[:3]
    weight_across: tuple[float, ...] = ()
    freeze_sections: str = ""
    section_order: str = ""
    stiffen_sections: tuple[tuple[str, float], ...] = ()
    seamless: bool = _option(
        False, "Seamless", "End with a spline for each section, which closes its seams again."
    )
    dense: bool = _option(
        False, "Dense", "End with a smooth field for each section, which follows warps and folds."
    )
    dense_stiffness: float = _option(
        0.0, "Dense stiffness", "How stiff that field is. 0 chooses it from the data.", most=1e6
    )
    depth: int = _option(
        2, "Depth", "How many sections ahead to seek matches in the images.", least=1, most=100
    )
    weight_within: float = _option(
        1.0, "Weight within", "A factor on the weights of matches within a section.", least=1e-12
    )
    solver: str = _option(
        "auto",
        "Solver",
        "How to solve the joint system. auto chooses by its size.",
        choices=("auto", "direct", "iterative"),
    )
    max_iterations: int = _option(
        2000, "Most iterations", "An iterative solve that needs more fails.", least=1, most=10**9
    )
    memory: float = _option(
        4.0, "Memory (GB)", "Gigabytes for the solve of one slab.", least=0.4, most=1e6
    )
    slab_size: int = _option(
        0, "Slab size", "The most sections in a slab. 0 suits it to the memory.", most=10**9
    )
    slab_overlap: int = _option(
        0, "Slab overlap", "Sections that neighbouring slabs share. 0 is a quarter.", most=10**9
    )

    def __post_init__(self) -> None:
        _check(self)
        if not self.stages or set(self.stages) - set(STAGES):
            raise MontageError(f"stages is {self.stages!r}; use some of {', '.join(STAGES)}.")
        for factor in (*self.weight_across, *(factor for _, factor in self.stiffen_sections)):
            if not _LEAST_FACTOR <= factor <= _MOST_FACTOR:
                raise MontageError(
                    f"A weight or a stiffness is {factor}; use {_LEAST_FACTOR:g} to "
                    f"{_MOST_FACTOR:g}."
                )
        if self.slab_size and max(self.slab_overlap, 1) >= self.slab_size:
            raise MontageError(
                f"The slab size is {self.slab_size}; it must be above 1 and above the overlap."
            )

    def runs(self, stage: str) -> bool:
        """Say whether a stage is asked for."""
        return stage in self.stages or (stage in ("seamless", "dense") and getattr(self, stage))
