"""The columns of a sweep: its results, and the settings that the channel's variants declare."""

from collections.abc import Collection

from ehjax.channels._variants import SETTINGS

FIGURES = ("value", "lower", "upper", "stderr", "converged")
# Every other column of a sweep is a setting.
RESULT_COLUMNS = ("q", "rate", *FIGURES, "feedback", "quantised_only")


def settings_in_use(given: Collection[str]) -> list[str]:
    """The columns of a sweep of the built-in channel, when these settings are given."""
    return [name for name, setting in SETTINGS.items() if setting.needs in (None, *given)]
