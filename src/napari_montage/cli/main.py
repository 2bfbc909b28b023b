"""The entry point of ``napari-montage``."""

import gc
import os
import signal
import sys
from collections.abc import Sequence

from napari_montage.core.errors import MontageError

from .allocator import tune_for_batch
from .options import make_parser
from .terminal import say, tolerate_any_encoding, unless_closed


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0, 1 for bad input, 2 for bad usage, or 130 if stopped."""
    tolerate_any_encoding()
    args = None
    with unless_closed(sys.stdout):  # --help and --version print.
        args = make_parser().parse_args(arguments)
    if args is None:
        return 0
    args.is_own_process = arguments is None and args.command not in ("demo", "open")
    if args.is_own_process:
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # Temporary files then go too.
        tune_for_batch()
        os.environ.setdefault("OPENCV_LOG_LEVEL", "SILENT")  # A damaged file gets one message.
        if args.command == "align":  # Each task has one thread, and idle ones would only spin.
            os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        from .commands import COMMANDS  # Loads NumPy and SciPy.

        COMMANDS[args.command](args)
    except MontageError as error:
        say(f"error: {error}", stream=sys.stderr)
        return 1
    except OSError as error:  # What the system refuses before a reader or a writer sees it.
        place = f"{error.filename}: " if error.filename else ""
        say(f"error: {place}{error.strerror or error}.", stream=sys.stderr)
        return 1
    except MemoryError:
        say("error: there is not enough memory for this input.", stream=sys.stderr)
        return 1
    except KeyboardInterrupt as stop:
        say("Stopped.", *getattr(stop, "__notes__", ()), stream=sys.stderr)
        return 130
    finally:
        if args.is_own_process:
            gc.freeze()  # Spares the last collection, at exit.
    return 0
