"""Progress on standard error: a bar on a terminal, and now and then a line in a log."""

import contextlib
import contextvars
import logging
import sys
import time
from collections.abc import Callable, Iterator

from ehjax.finite_state._progress import searches, showing_searches

_FIRST_LINE_AFTER = 3.0
_SECONDS_BETWEEN_LINES = 10.0

_label: contextvars.ContextVar[str] = contextvars.ContextVar("label", default="")


@contextlib.contextmanager
def naming(point: str) -> Iterator[None]:
    """Begin this thread's lines of progress, and any error, with the point that it computes."""
    searches.addFilter(_add_label)  # a second time has no effect
    token = _label.set(point)
    try:
        yield
    except Exception as error:
        if point and error.args == (str(error),):
            error.args = (f"{point}: {error}",)
        elif point:
            error.add_note(f"at {point}")
        raise
    finally:
        _label.reset(token)


@contextlib.contextmanager
def showing_progress(total: int, enabled: bool) -> Iterator[Callable[[int], None]]:
    """Give a function to call, as often as wished, with the number of rows done."""
    if not enabled:
        yield lambda done: None
        return
    counter = _bar(total) if sys.stderr.isatty() else contextlib.nullcontext(_lines(total))
    with counter as report, showing_searches(stderr_handler(), logging.INFO):
        yield report


def _add_label(record: logging.LogRecord) -> bool:
    if label := _label.get():
        record.msg, record.args = f"{label}: {record.getMessage()}", None
    return True


class _CurrentStderr:
    """Whatever `sys.stderr` is at the moment; the bar replaces it to keep lines above itself."""

    def write(self, text: str) -> None:
        sys.stderr.write(text)
        sys.stderr.flush()


def stderr_handler() -> logging.Handler:
    handler = logging.StreamHandler(_CurrentStderr())
    handler.setFormatter(logging.Formatter("ehjax: %(message)s"))
    return handler


@contextlib.contextmanager
def _bar(total: int) -> Iterator[Callable[[int], None]]:
    from rich import console, progress

    with progress.Progress(
        progress.SpinnerColumn(),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        "rows",
        progress.TimeElapsedColumn(),
        console=console.Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("", total=total)
        yield lambda done: bar.update(task, completed=done)


def _lines(total: int) -> Callable[[int], None]:
    start = time.monotonic()
    due = _FIRST_LINE_AFTER

    def report(done: int) -> None:
        nonlocal due
        elapsed = time.monotonic() - start
        if elapsed >= due:
            due = elapsed + _SECONDS_BETWEEN_LINES
            print(f"ehjax: {done:,} of {total:,} rows after {elapsed:.0f} s", file=sys.stderr)

    return report
