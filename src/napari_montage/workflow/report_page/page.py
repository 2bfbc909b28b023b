"""Gather what the page shows, and fill in ``page.html``, which escapes all that it is given."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import asdict, dataclass, replace
from typing import Any

import jinja2
import numpy as np

from napari_montage._version import __version__
from napari_montage.core.errors import count
from napari_montage.core.quality.problem_kinds import ProblemKind
from napari_montage.core.quality.seams import SeamErrors, SeamState, seam_errors
from napari_montage.core.records.project import Project
from napari_montage.drawing.scene import Scene
from napari_montage.formats.base.urls import public
from napari_montage.formats.renderws.tile_specs import as_stated
from napari_montage.images.store import ImageStore
from napari_montage.workflow.seam_report import describe_correction

from .pictures import close_up, thumbnail
from .seams import Seam, legend, ranked_seams, worst_places
from .section_map import SectionMap, map_of

_CLOSE_UPS = 12
"""So many of the worst seams are shown."""
_MOST_MAPS, _MOST_MAPPED_TILES = 12, 10_000
"""The worst sections get a map until either is reached. A tile adds about 1 kB to the page."""
_MOST_ROWS = 500
"""A longer list is cut short, and says so."""
_IMAGES_MB = 256
"""The memory for images, each of which is needed only briefly."""
_DIAGNOSES = (ProblemKind.LENS_ERROR, ProblemKind.BENT_TILES)
"""The problems that name a cause which many seams share."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Section:
    """One section: its seams, worst first, and its map and thumbnail if it gets them."""

    z: float
    tiles: int
    seams: list[Seam]
    map: SectionMap | None
    thumbnail: str | None

    @property
    def states(self) -> Counter[SeamState]:
        """How many seams are in each state."""
        return Counter(seam.state for seam in self.seams)


def page_of(project: Project, report: dict[str, Any]) -> str:
    """Build the page of a project and its report."""
    if project.solution is None:
        tiles, transforms = as_stated(project.tiles, project.stage)
    else:
        tiles, transforms = project.tiles, project.solution.transforms
    scene = Scene(
        tiles=tiles, transforms=transforms, rows=np.flatnonzero(~project.controls.excluded)
    )
    store = ImageStore(tiles, _IMAGES_MB)
    errors = seam_errors(replace(project, tiles=tiles), transforms)
    seams = [] if errors is None else ranked_seams(project, errors)
    worst = worst_places(seams, _CLOSE_UPS)
    close_ups = [(seam, close_up(scene, seam.pair, seam.worst_at, store)) for seam in worst]
    sections = _sections(scene, seams, store)
    outlook = project.seams.outlook if project.seams else {}
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template("page.html").render(
        version=__version__,
        files=[public(file) for file in project.provenance.files],
        report=report,
        figures=_figures(project, report, errors),
        is_checked=errors is not None,
        is_measured=bool(worst),
        diagnoses=[each for each in report.get("problems", ()) if each["kind"] in _DIAGNOSES],
        corrected=describe_correction(project),
        held_out_px=dict(project.provenance.correction.held_out_px) or outlook,
        sections=sections,
        legend=legend(project.settings.tolerance),
        close_ups=close_ups,
        ranks={seam: rank for rank, seam in enumerate(worst, 1)},
        undrawn=[omission.text for _, omission in sorted(store.omissions.items())],
        settings=asdict(project.settings),
        most_rows=_MOST_ROWS,
        states=list(SeamState),
        count=count,
    )


def _sections(scene: Scene, seams: list[Seam], store: ImageStore) -> list[Section]:
    """List the sections in order. Those with the worst seams are the first to get a map."""
    z_of_rows = scene.tiles.z[scene.rows]
    seams_at: dict[float, list[Seam]] = defaultdict(list)
    for seam in seams:
        seams_at[seam.z].append(seam)
    sections: list[Section] = []
    mapped_tiles = 0
    for z in dict.fromkeys([*seams_at, *np.unique(z_of_rows).tolist()]):
        rows, layout, picture = scene.rows[z_of_rows == z], None, None
        if len(sections) < _MOST_MAPS and mapped_tiles < _MOST_MAPPED_TILES:
            own = replace(scene, rows=rows)
            layout = map_of(own, seams_at[z])
            picture = thumbnail(own, layout.window, store)
            mapped_tiles += len(rows)
        sections.append(
            Section(z=z, tiles=len(rows), seams=seams_at[z], map=layout, thumbnail=picture)
        )
    return sorted(sections, key=lambda section: section.z)


def _figures(project: Project, report: dict[str, Any], errors: SeamErrors | None) -> dict[str, str]:
    """Give the headline figures by their captions."""
    figures = {"tiles": f"{(~project.controls.excluded).sum():,}"}
    if errors is not None:
        for caption, share in (("seam median", 0.5), ("seam p99", 0.99)):
            if (gap_px := errors.quantile_px(share)) is not None:
                figures[caption] = f"{gap_px:.2f} px"
        states = Counter(errors.state)
        good = f"{states[SeamState.GOOD]:,} of {len(errors.state):,}"
        figures[f"seams within {project.settings.tolerance:g} px"] = good
        others = (SeamState.OFF, SeamState.TORN, SeamState.UNMEASURED)
        figures |= {state.value: f"{states[state]:,}" for state in others if states[state]}
    if report.get("used_matches"):
        figures["mean residual of matches"] = f"{report['mean_residual_px']:.2f} px"
    if report.get("mean_area") is not None:
        figures["mean tile area"] = f"{report['mean_area']:.4f}"
    return figures
