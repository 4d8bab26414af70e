"""`ehjax certify`."""

import argparse
import json
import logging
import sys
from decimal import Decimal

from ehjax.cli._runtime import configure
from ehjax.proofs._certificate import certify
from ehjax.sweeps._atomic import check_writable, replacing
from ehjax.sweeps._grid import parse_number

_log = logging.getLogger("ehjax")


def run(options: argparse.Namespace) -> int:
    q = options.q.strip()
    parse_number(q, "q")
    if options.out:
        check_writable(options.out)
    configure()
    options.tol = 1e-9 if options.tol is None else options.tol
    proof = certify(q, alphabet=options.alphabet, tol=options.tol)
    text = json.dumps(proof, allow_nan=False) + "\n"
    if options.out:
        with replacing(options.out) as file:
            file.write(text.encode())
        print(f"{proof['lower']} <= capacity <= {proof['upper']} bits per channel use")
    else:
        sys.stdout.write(text)
    width = Decimal(proof["upper"]) - Decimal(proof["lower"])
    if width > Decimal(repr(options.tol)):
        _log.warning("the proof holds, but its bracket is %.2g wide, not %g", width, options.tol)
        return 1
    return 0
