import warnings

import pytest

import ehjax


@pytest.fixture
def read(tmp_path):
    """The trace in a text or a DataFrame, and the one warning about it."""

    def read(content, *arguments, **options):
        if isinstance(content, str | bytes):
            path = tmp_path / "trace.csv"
            path.write_bytes(content.encode() if isinstance(content, str) else content)
            content = path
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            trace = ehjax.read_trace(content, *arguments, **options)
        assert [warning.category for warning in caught] in ([], [UserWarning])
        return trace, "".join(str(warning.message) for warning in caught)

    return read
