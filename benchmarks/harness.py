"""What the benchmarks share: cases, peers in environments of their own, and timing."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
WORK = Path(os.environ.get("NAPARI_MONTAGE_BENCHMARKS") or ROOT / "build" / "benchmarks")
OURS = (sys.executable, "-m", "napari_montage")
RELEASE = "91b5048"


@dataclass(frozen=True)
class Run:
    """One process, from start to exit."""

    seconds: float
    cpu_seconds: float
    peak_mb: float
    output: str

    def json(self) -> Any:
        """Parse the last line of the output."""
        return json.loads(self.output.strip().splitlines()[-1])


def run(*command: object, **environment: str) -> Run:
    """Run a command with bytecode caching on, as users have it."""
    variables = {
        k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"
    } | environment
    start = time.perf_counter()
    with subprocess.Popen(
        list(map(str, command)), stdout=subprocess.PIPE, text=True, env=variables
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{' '.join(map(str, command))} failed with code {process.returncode}")
    peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Run(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak, output)


def tool(name: str, *arguments: object) -> Run:
    """Run a script of the shared folder."""
    return run(sys.executable, SHARED / "tools" / name, *arguments)


def case(*arguments: object) -> Path:
    """Make a synthetic case, once."""
    folder = WORK / "cases" / ("_".join(map(str, arguments)).replace("-", "") or "default")
    if not (folder / "planted.json").exists():
        tool("make_case.py", folder, *arguments)
    return folder


def link_images(folder: Path) -> None:
    """Give every tile a file of its own, which links to one of the real images."""
    real = sorted((SHARED / "data" / "fafb-section" / "images_LC").iterdir())
    (folder / "tiles").mkdir(exist_ok=True)
    for k, spec in enumerate(json.loads((folder / "tiles.json").read_text())):
        if not (link := folder / "tiles" / f"{spec['tileId']}.tif").exists():
            link.symlink_to(real[k % len(real)])


def peer(name: str, *requirements: str) -> Path:
    """Install a peer in an environment of its own, once, and give its Python."""
    folder = WORK / f"peer-{name}"
    python = folder / "bin" / "python"
    if not (folder / "ready").exists():
        print(f"Installing {' '.join(requirements)} into {folder}", file=sys.stderr)
        run(sys.executable, "-m", "venv", "--clear", folder)
        run(python, "-m", "pip", "install", "--quiet", *requirements)
        (folder / "ready").touch()
    return python


def release() -> dict[str, str]:
    """Take the first release out of git, once. Give the environment in which `OURS` runs it."""
    folder = WORK / f"release-{RELEASE}"
    if not (folder / "ready").exists():
        archive = folder.with_suffix(".zip")
        run("git", "-C", ROOT, "archive", "-o", archive.absolute(), RELEASE, "src")
        shutil.unpack_archive(archive, folder)
        archive.unlink()
        (folder / "ready").touch()
    return {"PYTHONPATH": str(folder.absolute() / "src")}


def judged(
    tiles: Path, matches: Path, *options: object, truth: Path | None = None
) -> dict[str, Any]:
    """Solve, and give the judge's figures with the report's."""
    out, report = WORK / "solved.json", WORK / "report.json"
    run(*OURS, "solve", tiles, matches, "-o", out, "--report", report, *options)
    score = tool("judge.py", out, matches, *(("--truth", truth) if truth else ())).json()
    return json.loads(report.read_text()) | score


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    print(f"\n### {title}\n")
    for cells in chain((header, ["---"] * len(header)), rows):
        texts = [
            (f"{c:,.0f}" if abs(c) >= 1000 else f"{c:.3g}") if isinstance(c, float) else str(c)
            for c in cells
        ]
        print("| " + " | ".join(texts) + " |", flush=True)
