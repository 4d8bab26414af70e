"""Running, on a CPU, the variants of the code that an accelerator would get."""

import contextlib
from unittest import mock

import jax

from ehjax.core import _compiling

# Part of the key of JAX's caches, so that neither variant is served the other's traced program.
_VARIANT = jax.make_user_context("cpu")


@contextlib.contextmanager
def accelerator_variants():
    with _VARIANT("accelerator"), mock.patch.object(_compiling, "default_backend", lambda: "gpu"):
        yield
