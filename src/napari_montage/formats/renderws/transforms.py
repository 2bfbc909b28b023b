"""Render's transform nodes and the data strings of their classes."""

from __future__ import annotations

import base64
import math
import zlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.lenses import Blend, Lens, Polynomial, ThinPlateSpline, Warp
from napari_montage.core.geometry.local_warps import (
    LOCAL_MODELS,
    AffineField,
    DisplacementGrid,
    MovingLeastSquares,
)
from napari_montage.core.geometry.polynomials import exponents
from napari_montage.core.geometry.stand_ins import TOLERANCE_PX
from napari_montage.formats.base.files import MAX_COORDINATE, MAX_NESTING

Node = dict[str, Any]
PREFIX = "mpicbg.trakem2.transform."
_RENDER_PREFIX = "org.janelia.alignment.transform."
_INTERPOLATOR_PREFIX = "net.imglib2.interpolation.randomaccess."
_LENS_CLASSES = ("NonLinearCoordinateTransform", "NonLinearTransform")
_LINEAR_TOKENS = {
    "AffineModel2D": 6,
    "TranslationModel2D": 2,
    "RigidModel2D": 3,
    "SimilarityModel2D": 4,
}
_INTERPOLATIONS = {"NLinearInterpolatorFactory": 1, "NearestNeighborInterpolatorFactory": 0}
_MAX_STEPS = 1024
"""Refs that repeat each other can multiply without bound; no real tile comes near this."""
_UNLABELLED_LENS_STEPS = 2
"""Without labels, Render takes at most so many transforms for the lens."""
_FEW_NUMBERS = 64
"""So few gain nothing from compression."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Step:
    """One transform of a flattened list.

    Attributes
    ----------
    kind
        The class name without its package, ``"interpolated"``, or ``"ref"`` if unresolved.
    data
        The data string, the two lists and the share of an interpolation, or the id referred to.
    labels
        Its own and those of the lists and refs around it.
    """

    kind: str
    data: Any
    labels: tuple[str, ...] = ()

    @property
    def is_lens(self) -> bool:
        """Whether it corrects the lens, and so must survive a solve even if it comes last."""
        return "lens" in self.labels or self.kind in _LENS_CLASSES


def kind_of(node: Node) -> str:
    """Tell a leaf, a list, a ref and an interpolation apart."""
    if not isinstance(node, dict):
        raise ValueError("a transform is not a JSON object")
    return node.get("type") or (
        "list" if "specList" in node else "ref" if "refId" in node else "leaf"
    )


def flatten(
    node: Node, shared: Mapping[str, Node], trail: tuple[str, ...] = ()
) -> tuple[Step, ...]:
    """List the transforms of a node, first applied first. Faults raise `ValueError`."""
    kind = kind_of(node)
    if len(trail) > MAX_NESTING:
        raise ValueError(f"its transforms are nested more than {MAX_NESTING} deep")
    steps: tuple[Step, ...] = ()
    if kind == "leaf":
        steps = (
            Step(kind=_text(node, "className").rpartition(".")[2], data=_text(node, "dataString")),
        )
    elif kind == "list" and isinstance(children := node.get("specList", []), list):
        for child in children:
            steps += flatten(child, shared, (*trail, ""))
            if len(steps) > _MAX_STEPS:
                raise ValueError(f"it has more than {_MAX_STEPS} transforms")
    elif kind == "ref":
        if (name := _text(node, "refId")) in trail:
            raise ValueError(f"the shared transform {name!r} refers to itself")
        steps = (
            flatten(shared[name], shared, (*trail, name))
            if name in shared
            else (Step(kind="ref", data=name),)
        )
    elif kind == "interpolated" and isinstance(share := node.get("lambda"), int | float):
        a, b = (flatten(node.get(end, 0), shared, (*trail, *[""] * 8)) for end in "ab")
        steps = (Step(kind=kind, data=(a, b, float(share))),)
    else:
        raise ValueError(f"a transform of type {kind!r} is unknown or incomplete")
    if isinstance(meta := node.get("metaData"), dict) and isinstance(meta.get("labels"), list):
        labels = tuple(map(str, meta["labels"]))
        steps = tuple(replace(step, labels=step.labels + labels) for step in steps)
    return steps


def _text(node: Node, key: str) -> str:
    if not isinstance(value := node.get(key), str) or not value:
        raise ValueError(f"a transform has no {key}")
    return value


def _numbers(step: Step) -> list[float]:
    try:
        values = list(map(float, step.data.split()))
    except ValueError:
        raise ValueError(f"the dataString of {step.kind} holds more than numbers") from None
    if not math.isfinite(sum(values)):
        raise ValueError(f"the dataString of {step.kind} holds NaN or infinity")
    return values


def coefficients_of(step: Step) -> tuple[float, ...] | None:
    """Give the flattened ``(K, 2)`` coefficients of a linear or polynomial class, else None."""
    if step.kind == "PolynomialTransform2D":
        v = _numbers(step)
        order = (math.isqrt(4 * len(v) + 1) - 3) // 2
        if order < 1 or len(v) != (order + 1) * (order + 2):
            raise ValueError(f"{step.kind} has {len(v)} numbers; it needs 6, 12, 20 ...")
        return tuple(np.reshape(v, (2, -1)).T.ravel().tolist())
    if step.kind not in _LINEAR_TOKENS:
        return None
    if len(v := _numbers(step)) != _LINEAR_TOKENS[step.kind]:
        raise ValueError(f"{step.kind} has {len(v)} numbers; it needs {_LINEAR_TOKENS[step.kind]}")
    if len(v) == 6:
        return (v[4], v[5], v[0], v[1], v[2], v[3])
    if step.kind == "TranslationModel2D":
        cos, sin = 1.0, 0.0
    elif step.kind == "RigidModel2D":
        cos, sin = math.cos(v[0]), math.sin(v[0])
    else:
        cos, sin = v[:2]
    return (v[-2], v[-1], cos, sin, -sin, cos)


def warp_of(step: Step) -> Warp | None:
    """Build the map of a step. None means that its class is not one that we can evaluate."""
    if (coefficients := coefficients_of(step)) is not None:
        return Polynomial(np.reshape(coefficients, (-1, 2)))
    if step.kind in _LENS_CLASSES:
        return _non_linear(step)
    if step.kind == "ThinPlateSplineTransform":
        return _spline(step.data.split())
    if step.kind == "interpolated":
        a, b = lens_of(step.data[0]), lens_of(step.data[1])
        return None if a.unknown or b.unknown else Blend(a=a, b=b, share=step.data[2])
    with suppress(ValueError, LookupError, zlib.error, OverflowError):  # A form that is not known.
        if step.kind == "AffineWarpFieldTransform":
            return _affine_field(step.data.split())
        if step.kind in ("MovingLeastSquaresTransform", "MovingLeastSquaresTransform2"):
            return _moving_least_squares(step.data.split())
    return None


def steps_before_matches(steps: tuple[Step, ...]) -> int:
    """Count how many of a tile's transforms come before its matches, by Render's rules.

    Its solver starts at the last one labelled ``match`` (``ListTransformSpec.getMatchSpecList``).
    Its matcher draws a tile up to the last one labelled ``lens``; without labels, with all but
    the last and at most two (``TileDataService.getCoreTileRenderParameters``).
    """
    for label, included in (("match", 0), ("lens", 1)):
        if labelled := [k for k, step in enumerate(steps) if label in step.labels]:
            return labelled[-1] + included
    return min(max(len(steps) - 1, 0), _UNLABELLED_LENS_STEPS)


def lens_of(
    steps: tuple[Step, ...],
    before_matches: int | None = None,
    build: Callable[[Step], Warp | None] = warp_of,
) -> Lens:
    """Chain steps. Render's matches lie after ``before_matches`` of them, or else after all.

    With a cached `warp_of` as ``build``, lenses share the warps of the steps that they share.
    """
    warps = [build(step) for step in steps]
    names = [f"ref {step.data!r}" if step.kind == "ref" else step.kind for step in steps]

    def tail(start: int) -> Lens:
        known = [warp for warp in warps[start:] if warp is not None]
        unknown = [
            name for name, warp in zip(names[start:], warps[start:], strict=True) if warp is None
        ]
        return Lens(steps=tuple(known), unknown=tuple(unknown))

    labelled = [k for k, step in enumerate(steps) if "lens" in step.labels]
    return replace(
        tail(0),
        after_label=tail(labelled[-1] + 1) if labelled else None,
        after_render=None if before_matches is None else tail(before_matches) or None,
    )


def _non_linear(step: Step) -> Polynomial:
    """Multiply out the standardised features; the last of them is the constant 100."""
    v = np.array(_numbers(step))
    terms = int(v[1]) if len(v) > 2 else 0
    if terms < 3 or terms != (v[0] + 1) * (v[0] + 2) / 2 or len(v) != 4 + 4 * terms:
        raise ValueError(f"the {len(v)} numbers of {step.kind} do not fit its degree")
    beta, rest = v[2 : 2 + 2 * terms].reshape(-1, 2), v[2 + 2 * terms : -2].reshape(2, terms)
    mean, divisor = rest[:, :-1]
    if not divisor.all():
        raise ValueError(f"{step.kind} has a divisor of 0")
    slopes = beta[:-1] / divisor[:, None]
    return Polynomial(np.vstack([100 * beta[-1] - mean @ slopes, slopes]))


def _spline(tokens: list[str]) -> ThinPlateSpline:
    try:
        _, dimensions, number, affine_blob, landmark_blob = tokens
        a = np.zeros(6) if affine_blob == "null" else _blob(affine_blob, 6)
        places, weights = _blob(landmark_blob, 4 * int(number)).reshape(2, -1)
        if dimensions != "2":
            raise ValueError
    except (ValueError, zlib.error, OverflowError):
        raise ValueError("the dataString of ThinPlateSplineTransform is damaged") from None
    affine = Polynomial(np.vstack([a[4:], a[:4].reshape(2, 2).T + np.eye(2)]))
    return ThinPlateSpline(
        affine=affine, landmarks=places.reshape(-1, 2), weights=weights.reshape(2, -1).T
    )


def _affine_field(tokens: list[str]) -> AffineField:
    """Read ``[x y] width height rows columns [interpolator] encoding values``."""
    start = tokens.index("base64" if "base64" in tokens else "none")
    head, values, order = tokens[:start], tokens[start + 1 :], 1
    if len(head) % 2:
        order = _INTERPOLATIONS[head.pop().rpartition(".")[2]]
    x, y, width, height, rows, columns = _finite(["0", "0", *head] if len(head) == 4 else head)
    if min(width, height) <= 0 or min(rows, columns) < 1:
        raise ValueError
    shape = (3, 2, int(rows), int(columns))
    numbers = _blob(values[0], math.prod(shape)) if tokens[start] == "base64" else _finite(values)
    affines = numbers.reshape(shape)[[2, 0, 1]]  # Render has the shift last.
    return AffineField(
        corner=np.array([x, y]),
        cell=np.array([width / columns, height / rows]),
        affines=affines,
        order=order,
    )


def _moving_least_squares(tokens: list[str]) -> MovingLeastSquares:
    """Read ``model dimensions alpha``, and then ``px py qx qy weight`` for each landmark."""
    numbers = _finite(tokens[1:])
    (dimensions, alpha), table = numbers[:2], numbers[2:].reshape(-1, 5)
    table = table[table[:, 4] > 0]
    spanned = np.linalg.matrix_rank(table[:, :2] - table[0, :2])
    if dimensions != 2 or alpha < 0 or spanned < LOCAL_MODELS[tokens[0]]:
        raise ValueError
    return MovingLeastSquares(
        model=tokens[0],
        alpha=alpha,
        sources=table[:, :2],
        targets=table[:, 2:4],
        weights=table[:, 4],
    )


def _finite(tokens: list[str]) -> Floats:
    values = np.array(tokens, float)
    if not (abs(values) <= MAX_COORDINATE).all():
        raise ValueError
    return values


def _blob(text: str, length: int) -> Floats:
    data = base64.b64decode(text.removeprefix("@"))
    if not text.startswith("@"):
        data = zlib.decompressobj().decompress(data, 8 * max(length, 0) + 8)
    values = np.frombuffer(data, ">f8").astype(float)
    if len(values) != length or not np.isfinite(values).all():
        raise ValueError
    return values


def leaf_of(coefficients: list[list[float]]) -> Node:
    """Write ``(K, 2)`` coefficients as an affine, as Render's solvers demand, or a polynomial."""
    if len(coefficients) == 3 or not any(map(any, coefficients[3:])):
        name, values = "AffineModel2D", [*coefficients[1], *coefficients[2], *coefficients[0]]
    else:
        name, values = (
            "PolynomialTransform2D",
            [row[axis] for axis in (0, 1) for row in coefficients],
        )
    return _leaf(name, " ".join(map(repr, values)))


def lens_nodes(lens: Lens) -> list[Node]:
    """Write the steps of a lens, labelled so that its frames are read back as they are.

    A lens that has no label of its own is labelled as a whole.
    """
    if lens.unknown:
        raise MontageError(f"A lens with {lens.unknown[0]} cannot be written without its record.")
    nodes = [node_of(step) for step in lens.steps]
    labelled = len(nodes) - (len(lens.after_label.steps) if lens.after_label else 0)
    for node in nodes[:labelled]:
        add_label(node, "lens")
    if lens.after_render:
        add_label(nodes[-len(lens.after_render.steps)], "match")
    return nodes


def add_label(node: Node, label: str) -> None:
    """Add one of Render's labels to a node that was just made."""
    node.setdefault("metaData", {"labels": []})["labels"].append(label)


def node_of(warp: Warp) -> Node:
    """Write a warp in a class that Render evaluates: exactly, unless it is a cubic grid."""
    match warp:
        case Polynomial():
            return leaf_of(_whole_degree(warp.coefficients).tolist())
        case ThinPlateSpline():
            return _leaf("ThinPlateSplineTransform", _spline_text(warp))
        case DisplacementGrid():
            return node_of(warp.as_linear(TOLERANCE_PX).as_affine_field())
        case AffineField():
            return _leaf("AffineWarpFieldTransform", _affine_field_text(warp), _RENDER_PREFIX)
        case MovingLeastSquares():
            table = np.column_stack([warp.sources, warp.targets, warp.weights])
            text = f"{warp.model} 2 {_spelled([warp.alpha, *table.ravel()])}"
            return _leaf("MovingLeastSquaresTransform2", text)
        case Blend():
            ends = {"a": node_of(warp.a), "b": node_of(warp.b)}
            return {"type": "interpolated", **ends, "lambda": float(warp.share)}
        case Lens() if not warp.unknown:
            return {"type": "list", "specList": [node_of(step) for step in warp.steps]}
    raise MontageError(f"A warp of the type {type(warp).__name__} cannot be written for Render.")


def _leaf(name: str, data: str, prefix: str = PREFIX) -> Node:
    return {"type": "leaf", "className": prefix + name, "dataString": data}


def _spelled(values: Iterable[float]) -> str:
    return " ".join(repr(float(value)) for value in values)


def _whole_degree(coefficients: Floats) -> Floats:
    """Add zero terms until the highest degree has all of its own, as Render demands."""
    degree = max(sum(exponents(len(coefficients))[-1]), 1)
    missing = (degree + 1) * (degree + 2) // 2 - len(coefficients)
    return np.pad(coefficients.astype(float), ((0, missing), (0, 0)))


def _spline_text(spline: ThinPlateSpline) -> str:
    """Spell a spline. Render's affine part is by rows, and is a displacement."""
    shift, linear = spline.affine.coefficients[0], spline.affine.coefficients[1:].T - np.eye(2)
    blobs = _as_blob(linear, shift), _as_blob(spline.landmarks, spline.weights.T)
    return f"ThinPlateSplineR2LogR 2 {len(spline.landmarks)} {' '.join(blobs)}"


def _affine_field_text(field: AffineField) -> str:
    rows, columns = field.affines.shape[2:]
    box = _spelled([*field.corner, *field.cell * (columns, rows)])
    (name,) = (name for name, order in _INTERPOLATIONS.items() if order == field.order)
    values = _spelled(field.affines[[1, 2, 0]].ravel())  # Render has the shift last.
    return f"{box} {rows} {columns} {_INTERPOLATOR_PREFIX}{name} none {values}"


def _as_blob(*parts: Floats) -> str:
    """Spell doubles. Those that were rounded to single precision are worth compressing."""
    values = np.concatenate([part.ravel() for part in parts]).astype(">f8")
    if (values == values.astype(np.float32)).all() and len(values) > _FEW_NUMBERS:
        return base64.b64encode(zlib.compress(values.tobytes(), 1)).decode()
    return "@" + base64.b64encode(values.tobytes()).decode()


def with_last(node: Node, leaf: Node, shared: Mapping[str, Node]) -> Node:
    """Replace the last transform of a node, leaving shared transforms as they are."""
    kind = kind_of(node)
    if kind == "ref":
        target = {key: value for key, value in shared[node["refId"]].items() if key != "id"}
        return with_last(target, leaf, shared)
    if kind == "list":
        children = list(node["specList"])
        last = len(children) - 1
        while kind_of(children[last]) != "leaf" and not flatten(children[last], shared):
            last -= 1
        children[last] = with_last(children[last], leaf, shared)
        return {**node, "specList": children}
    if kind == "leaf":
        return {**node, "className": leaf["className"], "dataString": leaf["dataString"]}
    return {**{key: node[key] for key in ("id", "metaData") if key in node}, **leaf}
