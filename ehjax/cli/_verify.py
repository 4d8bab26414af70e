"""`ehjax verify`, which loads neither a solver nor JAX."""

import argparse
import logging

from ehjax.proofs._checker import MAX_BYTES, verify


def run(options: argparse.Namespace) -> int:
    with open(options.file, "rb") as file:
        text = file.read(MAX_BYTES + 1)
    try:
        verdict = verify(text)
    except ValueError as error:
        raise ValueError(f"{options.file}: {error}") from None
    if not verdict.holds:
        logging.getLogger("ehjax").error("%s is false: %s", options.file, verdict.reason)
        return 1
    print(f"The proof holds for the unit battery, q = {verdict.q}, alphabet {verdict.alphabet}:")
    print(f"{verdict.lower} <= capacity <= {verdict.upper} bits per channel use")
    print(f"Proved digits: {verdict.digits or 'none'}")
    return 0
