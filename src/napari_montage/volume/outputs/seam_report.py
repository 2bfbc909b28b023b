"""Describe the seams and the correction of a volume, for programs and for people."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import asdict
from typing import Any

from napari_montage.core.errors import count
from napari_montage.core.layout.sections import listed, name_of
from napari_montage.core.quality.seams import SeamState
from napari_montage.volume.runner.manifest import Volume
from napari_montage.workflow.seam_report import (
    FIELDS,
    NO_DISTORTION,
    NOTHING_TO_MEASURE,
    UNREAD,
    corrected_line,
    describe_figures,
    is_routine,
    lenses_of,
)


def seam_keys(volume: Volume) -> dict[str, Any]:
    """Give a report's keys on the seams, the correction and the places to image again."""
    done = [s.montage.correction for s in volume.sections if s.montage.correction is not None]
    lens = next((each.lens for each in done if each.lens != "none"), "none")
    keys = {
        "correction": {
            "lens": "estimated" if volume.lenses.cameras else lens,
            "cameras": list(map(asdict, volume.lenses.cameras)),
            "lens_sections": volume.lenses.z,
            "fields": dict(Counter(each.field for each in done if each.field != "none")),
        },
        "outlook": volume.outlook and {"z": volume.outlook.z, **volume.outlook.median_px},
    }
    found = volume.findings
    return keys | {
        "checked_sections": found.sections if found else 0,
        "seam_median_px": found and found.quantile_px(0.5),
        "seam_p99_px": found and found.quantile_px(0.99),
        "seam_states": found and found.states,
        "seams": found and found.seams,
        "places_to_retake": found and found.places_to_retake,
        "retake": found.retake if found else [],
    }


def correction_notes(volume: Volume) -> list[str]:
    """Say what was corrected, where less was than asked for, and what more would mend."""
    done, parts, lenses = seam_keys(volume)["correction"], [], volume.lenses
    if lenses.cameras:
        whose = lenses_of(len(lenses.cameras))
        parts.append(f"{whose}, as the seams of {count(len(lenses.z), 'section')} show it")
    elif done["lens"] != "none":
        parts.append("the lens, as given")
    parts += [
        f"{FIELDS[field]} for each tile in {count(number, 'section')}"
        for field, number in done["fields"].items()
    ]
    notes = [corrected_line(parts)] if parts else []
    sections: dict[str, list[float]] = defaultdict(list)
    was_tried = False
    for section in volume.sections:
        if (own := section.montage.correction) is not None:
            was_tried |= bool(own.held_out_px)
            for note in own.notes:
                sections[note].append(section.z)
    if was_tried and not parts:
        notes.append(NO_DISTORTION)
    notes += [note for note in lenses.notes if note not in sections]
    notes = [note for note in notes if not is_routine(note)]
    notes += [
        f"Section {listed(z)}: {note}" for note, z in sections.items() if not is_routine(note)
    ]
    if (outlook := volume.outlook) is not None:
        advice = " ".join(outlook.advice)
        notes.append(f"Section {name_of(outlook.z)} shows what --correct auto would mend. {advice}")
    return notes


def describe_seams(report: dict[str, Any]) -> list[str]:
    """Say what the pixels show, and of which sections."""
    if report["seams"] is None:
        return [UNREAD]
    if report["seam_median_px"] is None:
        lines = [NOTHING_TO_MEASURE]
    else:
        states = Counter({SeamState(name): n for name, n in report["seam_states"].items()})
        lines = [describe_figures(report["seam_median_px"], report["seam_p99_px"], states)]
    if others := len(report["sections"]) - report["checked_sections"]:
        lines.append(f"That leaves out {count(others, 'section')} whose pixels were not read.")
    if number := report["places_to_retake"]:
        lines.append(f"The report lists under retake {count(number, 'place')} to image again.")
    return lines
