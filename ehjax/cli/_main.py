"""The entry point. A command's own imports wait until it runs, so that help comes at once."""

import atexit
import gc
import importlib
import logging
import os
import sys
from collections.abc import Sequence

from ehjax.cli._parser import parser
from ehjax.sweeps._progress import stderr_handler

BAD_INPUT = 2
INTERRUPTED = 130
PIPE_CLOSED = 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    if arguments is None:
        # Importing and tracing make millions of lasting objects. Searching them for garbage,
        # during the run and again at exit, would take a quarter of a short command's time.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    log, handler = logging.getLogger("ehjax"), stderr_handler()
    searches = logging.getLogger("ehjax.progress")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        options = parser().parse_args(arguments)
        searches.setLevel(logging.WARNING if getattr(options, "quiet", False) else logging.INFO)
        status = importlib.import_module(f"ehjax.cli._{options.command}").run(options)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except (ValueError, OSError) as error:
        return report_bad_input(error)
    except KeyboardInterrupt as interrupt:
        log.error("; ".join(["interrupted", *getattr(interrupt, "__notes__", [])]))
        # An ordinary exit would wait for the compiled code that is still running.
        os._exit(INTERRUPTED)
    finally:
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)
        searches.setLevel(logging.NOTSET)


def report_bad_input(error: Exception) -> int:
    cause = str(error)
    if isinstance(error, OSError) and error.strerror:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    logging.getLogger("ehjax").error("error: %s", " ".join(cause.split()))
    return BAD_INPUT
