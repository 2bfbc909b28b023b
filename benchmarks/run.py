"""Run the benchmarks: ``python benchmarks/run.py [PART ...]``. They need ``../shared``."""

import argparse
import importlib
import os
import platform

from harness import SHARED, WORK

PARTS = (
    "speed",
    "viewer",
    "accuracy",
    "images",
    "layout",
    "raw",
    "volumes",
    "stages",
    "stacks",
    "drift",
    "ratios",
    "million",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        metavar="PART",
        help=f"of {', '.join(PARTS)}; default: all. ratios:ROW,ROW gives some rows",
    )
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    whole = {part for part in args.parts if not part.startswith(("ratios:", "stacks:"))}
    if unknown := whole - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}")
    if not SHARED.is_dir():
        parser.error(f"the judges and the real data are not in {SHARED}")
    WORK.mkdir(parents=True, exist_ok=True)
    print(platform.platform(), f"{os.cpu_count()} cores, Python {platform.python_version()}")
    for part in args.parts or PARTS:
        name, _, rows = part.partition(":")
        importlib.import_module(name).main(args.repeats, *filter(None, rows.split(",")))
