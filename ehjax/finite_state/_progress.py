"""The logger to which a search writes its bracket so far."""

import contextlib
import logging
from collections.abc import Iterator

searches = logging.getLogger("ehjax.progress")


@contextlib.contextmanager
def showing_searches(handler: logging.Handler, level: int) -> Iterator[None]:
    """Send the lines of this level to the handler, unless the user's logging shows them already."""
    if searches.isEnabledFor(level) and searches.hasHandlers():
        yield
        return
    before = searches.level, searches.propagate
    handler.setFormatter(logging.Formatter("ehjax: %(message)s"))
    searches.addHandler(handler)
    searches.setLevel(level)
    searches.propagate = False
    try:
        yield
    finally:
        searches.removeHandler(handler)
        searches.setLevel(before[0])
        searches.propagate = before[1]
