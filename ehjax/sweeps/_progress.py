"""Progress on standard error: a bar on a terminal, and now and then a line in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_FIRST_LINE_AFTER = 3.0
_SECONDS_BETWEEN_LINES = 10.0


@contextlib.contextmanager
def showing_progress(total: int, enabled: bool) -> Iterator[Callable[[int], None]]:
    """Give a function to call, as often as wished, with the number of rows done."""
    if not enabled:
        yield lambda done: None
    elif sys.stderr.isatty():
        with _bar(total) as report:
            yield report
    else:
        yield _lines(total)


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
