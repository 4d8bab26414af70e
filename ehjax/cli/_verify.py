"""`ehjax verify`, which loads neither a solver nor JAX."""

import argparse
import logging

from ehjax.proofs.checker._reading import MAX_BYTES
from ehjax.proofs.checker._verify import Verdict, verify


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
    print(f"The proof holds for {verdict.channel}{_feedback(verdict)}:")
    print(f"{verdict.lower:f} <= capacity <= {verdict.upper:f} bits per channel use")
    print(f"Proved digits: {verdict.digits or 'none'}")
    return 0


def _feedback(verdict: Verdict) -> str:
    if verdict.channel.startswith("the unit battery"):  # where it makes no difference
        return ""
    return ", with feedback" if verdict.feedback else ", without feedback"
