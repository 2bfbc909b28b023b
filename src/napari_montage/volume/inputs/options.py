"""The options of a volume: a project's own stand, except those that the user has given."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Reading, Recipe, Settings
from napari_montage.workflow.inputs.options import recipe_of, with_recipe

Changes = Mapping[str, Any]
"""Values by the name of their option, which no two parts of a `Recipe` share."""
_OF_PIXELS = ("crop", "invert", "padding", "pixel_size")
_CORRECTING = ("correct", "polynomials", "elastic_stiffness")


def options_in(recipe: Recipe) -> dict[str, Any]:
    """List every option by its name."""
    parts = (getattr(recipe, part.name) for part in fields(recipe))
    return {option.name: getattr(part, option.name) for part in parts for option in fields(part)}


def changes_in(recipe: Recipe, given: Collection[str]) -> Changes:
    """Pick the options that are named as given, or that differ from their defaults."""
    defaults = options_in(Recipe())
    return {k: v for k, v in options_in(recipe).items() if k in given or v != defaults[k]}


def of_reading(changes: Changes) -> Changes:
    """Keep the options of reading."""
    return {
        option.name: changes[option.name] for option in fields(Reading) if option.name in changes
    }


def of_pixels(changes: Changes) -> Changes:
    """Keep those of them that move no tile and no match, and so suit a solved section."""
    return {name: changes[name] for name in _OF_PIXELS if name in changes}


def to_correct_by(settings: Settings) -> Settings:
    """Keep the settings that a correction reads, so that no other makes it run again."""
    return Settings(**{name: getattr(settings, name) for name in ("model", "filter", *_CORRECTING)})


def to_join_by(settings: Settings) -> Settings:
    """Reset the settings that only montages and verdicts read, likewise."""
    return replace(settings, **{n: getattr(Settings, n) for n in ("tolerance", *_CORRECTING)})


def overridden(recipe: Recipe, changes: Changes) -> Recipe:
    """Change some options, and leave the rest."""
    parts = {part.name: getattr(recipe, part.name) for part in fields(recipe)}
    for name, part in parts.items():
        own = {
            option.name: changes[option.name] for option in fields(part) if option.name in changes
        }
        parts[name] = replace(part, **own)
    return Recipe(**parts)


def with_changes(project: Project, changes: Changes) -> Project:
    """Do so to a project."""
    return with_recipe(project, overridden(recipe_of(project), changes))


def agreed(recipes: Sequence[Recipe]) -> tuple[Recipe, list[str]]:
    """Take the options that all sections share, and name the others, which get their defaults."""
    first, *others = map(options_in, dict.fromkeys(recipes))
    differing = [name for name in first if any(each[name] != first[name] for each in others)]
    return overridden(Recipe(), {k: v for k, v in first.items() if k not in differing}), differing
