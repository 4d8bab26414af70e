"""`ehjax certify`."""

import argparse
import json
import logging
import sys
import warnings
from decimal import Decimal
from typing import Any

import jax

from ehjax.channels._energy_harvesting import EnergyHarvestingChannel, channel_from_settings
from ehjax.channels._variants import SETTINGS
from ehjax.channels.noise._real_output import default_width
from ehjax.cli._runtime import configure
from ehjax.proofs._certificate import certify, certify_channel
from ehjax.sweeps._atomic import check_writable, replacing
from ehjax.sweeps._channels import costs_as_text
from ehjax.sweeps._grid import parse_number

_log = logging.getLogger("ehjax")

_CLOSING = ("unit_battery", "memoryless")


def run(options: argparse.Namespace) -> int:
    q = options.q.strip()
    parse_number(q, "q")
    if options.out:
        check_writable(options.out)
    with warnings.catch_warnings(record=True) as shortfalls:
        configure()  # inside, or the cache would not hear JAX's warning of a damaged entry
        proof = _proof(q, channel := channel_from_options(options), options)
    for shortfall in shortfalls:
        _log.warning("%s", shortfall.message)
    text = json.dumps(proof, allow_nan=False) + "\n"
    if options.out:
        with replacing(options.out) as file:
            file.write(text.encode())
        print(f"{proof['lower']} <= capacity <= {proof['upper']} bits per channel use")
    else:
        sys.stdout.write(text)
    closes = "rho" in proof or proof["upper_evidence"]["method"] in _CLOSING
    noise = channel and channel._gaussian
    usual = 1e-9 if noise is None else None if options.bins else default_width(noise)
    tol = usual if options.tol is None and closes else options.tol
    width = Decimal(proof["upper"]) - Decimal(proof["lower"])
    if tol is not None and width > Decimal(repr(tol)):
        _log.warning("the proof holds, but its bracket is %.2g wide, not %g", width, tol)
        return 1
    return 0


def _proof(q: str, channel: Any, options: argparse.Namespace) -> dict[str, Any]:
    effort = 1 if options.effort is None else options.effort
    asked = {"feedback": options.feedback, "effort": effort, "tol": options.tol}
    if channel is None:
        return certify(q, alphabet=options.alphabet, **asked)
    return certify_channel(channel, str(Decimal(q)), **asked)


def channel_from_options(options: argparse.Namespace) -> EnergyHarvestingChannel | None:
    """The channel; None if no flag but --q and --alphabet departs from the paper's channel."""
    settings = {name: getattr(options, name) for name in SETTINGS}
    settings["costs"] = costs_as_text(settings["costs"])
    if all(settings[name] == SETTINGS[name].default for name in SETTINGS.keys() - {"alphabet"}):
        return None
    with jax.enable_x64(True):
        return channel_from_settings(float(parse_number(options.q.strip(), "q")), **settings)
