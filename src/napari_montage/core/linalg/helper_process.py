"""Run CHOLMOD in a helper process, because scikit-sparse holds the GIL while it factorises.

A solve on a background thread would otherwise freeze the viewer for that long.
"""

from __future__ import annotations

import itertools
import os
import pickle
import subprocess
import sys
import threading
import weakref
from contextlib import suppress
from functools import partial
from typing import Any

from scipy import sparse

from napari_montage.core.arrays import Numbers
from napari_montage.core.errors import Cancelled, MontageError

from .backends import GAIN, Analyse, Backend, CholmodFactor, Factor, OrderedCholmodFactor

_LEAST_ENTRIES = 60_000
"""A matrix with fewer factorises in a few milliseconds, and stays in this process."""
_NICENESS = 10
"""So that the viewer goes first where cores are few."""


class HelperProcess:
    """Owns the helper process, which starts when the first large matrix comes.

    Attributes
    ----------
    backend
        CHOLMOD, to be handed to a solver like any other back end.
    """

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()
        self._keys = itertools.count()
        self._dropped: list[int] = []  # Factors that the next call tells the helper to free.
        self._closed = False
        self.backend = Backend(
            "cholmod",
            partial(self._analyse, CholmodFactor),
            partial(self._analyse, OrderedCholmodFactor),
        )

    def _analyse(self, kind: Analyse, matrix: sparse.csc_matrix, block: int) -> Factor:
        if matrix.nnz < _LEAST_ENTRIES:
            return kind(matrix, block)
        factor = _RemoteFactor(self, next(self._keys))
        weakref.finalize(factor, self._dropped.append, factor.key)
        self.call(factor.key, "analyse", kind, matrix, block)
        return factor

    def call(self, key: int, method: str, *arguments: Any) -> Any:
        """Call a method of a factor in the helper. Only our own two processes share these pipes."""
        with self._lock:
            if self._closed:
                raise Cancelled
            if self._process is None:
                self._process = _start_server()
            process = self._process
            assert process.stdin is not None and process.stdout is not None
            # One by one, since the garbage collector may add a key at any moment.
            dropped = [self._dropped.pop() for _ in range(len(self._dropped))]
            try:
                pickle.dump((dropped, key, method, arguments), process.stdin, protocol=5)
                process.stdin.flush()
                answer = pickle.load(process.stdout)
            except (OSError, EOFError, ValueError, pickle.UnpicklingError):
                self._end()
                raise MontageError(
                    "The solver process ended; it may have run out of memory."
                ) from None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def close(self) -> None:
        """End the process for good, even in the middle of a factorisation."""
        self._closed = True
        self._end()

    def _end(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with suppress(OSError), process:
                process.kill()


def _start_server() -> subprocess.Popen[bytes]:
    """Start a Python that finds the modules that this one does, and runs `serve`."""
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        process_group=0,  # Ctrl+C is for the viewer.
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )


class _RemoteFactor:
    """A `Factor` that lives in the helper process, under a key."""

    def __init__(self, helper: HelperProcess, key: int) -> None:
        self._helper, self.key = helper, key

    def factorise(self, data: Numbers) -> None:
        self._helper.call(self.key, "factorise", data)

    def solve(self, rhs: Numbers, gain: float = GAIN) -> Numbers:
        return self._helper.call(self.key, "solve", rhs)


def serve() -> None:
    """Answer calls until the pipe closes. An exception is sent back as the answer."""
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints must not end up among the answers.
    factors: dict[int, Factor] = {}
    with suppress(EOFError, BrokenPipeError):
        while True:
            dropped, key, method, arguments = pickle.load(sys.stdin.buffer)
            for old in dropped:
                factors.pop(old, None)
            answer = None
            try:
                if method == "analyse":
                    factors[key] = arguments[0](*arguments[1:])
                else:
                    answer = getattr(factors[key], method)(*arguments)
            except Exception as error:  # noqa: BLE001 - the caller raises it.
                answer = error
            pickle.dump(answer, answers, protocol=5)
            answers.flush()
