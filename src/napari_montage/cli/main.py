"""The entry point of ``napari-montage``."""

import signal
import sys
from collections.abc import Sequence

from ..core.errors import MontageError
from .allocator import reuse_freed_memory
from .commands import COMMANDS
from .options import make_parser
from .terminal import say, tolerate_any_encoding


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0, 1 for bad input, 2 for bad usage, or 130 if stopped."""
    tolerate_any_encoding()
    args = make_parser().parse_args(arguments)
    if arguments is None and args.command not in ("demo", "open"):  # A batch process of our own.
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # Temporary files then go too.
        reuse_freed_memory()
    try:
        COMMANDS[args.command](args)
    except MontageError as error:
        say(f"error: {error}", stream=sys.stderr)
        return 1
    except MemoryError:
        say("error: there is not enough memory for this input.", stream=sys.stderr)
        return 1
    except KeyboardInterrupt:
        say("Stopped.", stream=sys.stderr)
        return 130
    return 0
