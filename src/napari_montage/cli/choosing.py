"""Turn the flags of a command into options."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields, replace

from napari_montage.core.records.settings import Recipe
from napari_montage.formats.project.settings_file import read_settings


def chooser(args: Namespace) -> Callable[[Recipe], Recipe]:
    """Put the settings file over a project's own options, and the flags over both."""
    saved = None if args.settings is None else read_settings(args.settings)

    def choose(recipe: Recipe) -> Recipe:
        recipe = saved or recipe
        for section in fields(recipe):
            options = getattr(recipe, section.name)
            given = {o.name: getattr(args, o.name) for o in fields(options) if o.name in args}
            given = {name: tuple(v) if isinstance(v, list) else v for name, v in given.items()}
            recipe = replace(recipe, **{section.name: replace(options, **given)})
        if "model" in args and "polynomials" not in args and recipe.solver.correct == "auto":
            recipe = replace(recipe, solver=replace(recipe.solver, polynomials=False))
        return recipe

    return choose
