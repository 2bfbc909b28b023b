"""Stitch all sections of a series that hold no work of the user's."""

from __future__ import annotations

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from napari_montage.core.errors import Cancelled, MontageError, Progress
from napari_montage.volume.runner import tidying
from napari_montage.volume.runner.engine import code_stamp
from napari_montage.volume.tasks.montage import LensFile, stamp_images

from . import tasks
from .record import State, Verdict
from .series import Series
from .watching import WatchedEngine, watched_engine

_log = logging.getLogger(__name__)
_MOST_PILOTS = 3
"""Without a tuned lens, so many sections are tried alone, until a sound one gives it."""


def run_all(
    series: Series,
    *,
    workers: int,
    backend: str,
    again: bool,
    progress: Progress,
    on_section: Callable[[int], None],
) -> None:
    """Stitch with the tuned options and lens. What an earlier run has made alike is kept.

    Unless ``again``, only the sections that are waiting are stitched.
    ``on_section`` gets the place of each section as soon as it is saved, on any thread.
    """
    states = [series.entry(k).state for k in range(len(series.z))]
    due = [k for k, s in enumerate(states) if s is State.WAITING or (again and not s.is_protected)]
    total, recipe = len(due), series.record.recipe
    done: list[int] = []
    tidying.clear_parts(series.store)
    with watched_engine(series.store, min(workers, total), progress) as engine:

        def report() -> None:
            engine.headline = f"Stitched {len(done):,} of {total:,}", len(done) / (total or 1)

        def one(k: int, lens: LensFile | None) -> None:
            if not series.entry(k).state.is_protected:
                series.keep_result(k, _stitched(engine, series.start(k, recipe, lens), backend))
                on_section(k)
            done.append(k)
            report()

        report()
        if series.lens() is None and (recipe is None or recipe.solver.correct != "none"):
            for k in due[:_MOST_PILOTS]:
                one(due.pop(0), None)
                if series.entry(k).summary.verdict is Verdict.READY:
                    series.take_lens(series.project(k))
                    break
        # A thread waits for each section, so that even one that kills its worker fails alone.
        with ThreadPoolExecutor(max(workers, 1), "montage-section") as pool:
            list(pool.map(partial(one, lens=series.lens()), due))
    tidying.clear_outdated_work(series.store, code_stamp())


def _stitched(engine: WatchedEngine, start: tasks.Start, backend: str) -> tasks.Stitched | str:
    """Give the result of a section, or why there is none."""
    try:
        stamp = stamp_images(engine.store, start.project)
        return engine.one("Stitching", tasks.stitch, start, stamp, backend)
    except Cancelled:
        raise
    except MontageError as error:
        return str(error)
    except Exception as error:  # noqa: BLE001 - the other sections go on.
        _log.exception("A section failed.")
        return f"Unexpected {type(error).__name__}: {error}"
