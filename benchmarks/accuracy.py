"""Accuracy by the independent judge, on real and synthetic sections, and the filter."""

from __future__ import annotations

import json

from harness import SHARED, case, judged, table

LARGE = ("--rows", 78, "--cols", 77)


def main(repeats: int) -> None:
    """Print the tables."""
    ten, allen = SHARED / "data" / "fafb-ten-sections", SHARED / "data" / "allen-montage"
    inputs = {
        "fafb-ten-sections": (ten / "tiles.json", ten / "matches.json", None),
        "allen-montage": (
            allen / "montage_raw_tilespecs.json",
            allen / "montage_pointmatches.json",
            None,
        ),
    }
    for name, size in (("529 tiles", ()), ("6,006 tiles", LARGE)):
        for suffix, stage in (("", ()), (", no stage", ("--no-stage",))):
            folder = case(*size, *stage)
            inputs[name + suffix] = (
                folder / "tiles.json",
                folder / "matches.json",
                folder / "truth.json",
            )
    rigid = judged(*inputs["fafb-ten-sections"][:2], "--model", "rigid")
    rows = [["fafb-ten-sections, rigid", "", f"{rigid['residual_mean']:.3f}", *[""] * 4]]
    for name, (tiles, matches, truth) in inputs.items():
        found, soft = judged(tiles, matches, truth=truth), judged(tiles, matches, "--lambda", 100)
        lost = f"{len(found['rejected_pairs'])}; {found['rejected_matches'] / found['matches']:.2%}"
        figures = (
            f"{found['residual_mean']:.3f}",
            f"{found['area_mean']:.5f}",
            f"{soft['area_mean']:.5f}",
        )
        rows.append([name, f"{found['lambda']:.1e}", *figures, found.get("truth_rms", ""), lost])
    header = (
        "input",
        "λ",
        "mean residual (px)",
        "mean area",
        "at λ = 100",
        "from the truth (px)",
        "pairs; matches rejected",
    )
    table("Accuracy with default settings", header, rows)
    seeds = 4 * repeats
    rows = [
        _faulty("529 tiles", (), 10, seeds),
        _faulty("529 tiles, no stage", ("--no-stage",), 10, seeds),
        _faulty("6,006 tiles", LARGE, 100, repeats),
    ]
    header = (
        "input",
        "seeds",
        "false pairs found",
        "most good pairs lost",
        "most added error (px)",
    )
    table("With 10% stray matches and false pairs", header, rows)


def _faulty(name: str, options: tuple[object, ...], pairs: int, seeds: int) -> list[object]:
    caught, lost, added = 0, [], []
    for seed in range(seeds):
        folders = [
            case(*options, "--seed", seed, *faults)
            for faults in ((), ("--outliers", 0.1, "--false-pairs", pairs))
        ]
        clean, dirty = (
            judged(f / "tiles.json", f / "matches.json", truth=f / "truth.json") for f in folders
        )
        planted = set(
            map(frozenset, json.loads((folders[1] / "planted.json").read_text())["false_pairs"])
        )
        rejected = set(map(frozenset, dirty["rejected_pairs"]))
        caught += len(planted & rejected)
        lost.append(len(rejected - planted))
        added.append(dirty["truth_rms"] - clean["truth_rms"])
    return [name, seeds, f"{caught} of {seeds * pairs}", max(lost), max(added)]
