"""Describe the public surface as plain data: signatures, flags and report keys."""

import argparse
import inspect

import napari_montage as nm
from napari_montage.cli.options import make_parser


def signatures():
    callables = {name: getattr(nm, name) for name in nm.__all__}
    return {
        name: [
            [p.name, p.kind.name, "required" if p.default is p.empty else _plain(p.default)]
            for p in inspect.signature(each).parameters.values()
        ]
        for name, each in callables.items()
        if inspect.isfunction(each) or name == "Settings"
    }


def _plain(default):
    return list(default) if isinstance(default, tuple) else default


def flags():
    """For each command and flag: how many values it takes, its choices, and if it is required."""
    (commands,) = (a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        command: {
            flag: [action.nargs, list(action.choices or ()), action.required]
            for action in parser._actions
            for flag in action.option_strings or [action.metavar]
        }
        for command, parser in commands.choices.items()
    }


def keys(report, prefix=""):
    """List the keys of a report as paths, those of its lists' members too."""
    found = set()
    for key, value in report.items():
        found.add(prefix + key)
        for member in value if isinstance(value, list) else [value]:
            if isinstance(member, dict) and key != "tasks":
                found |= set(keys(member, f"{prefix}{key}/"))
    return sorted(found)
