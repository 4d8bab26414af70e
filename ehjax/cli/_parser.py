"""The commands and their options."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

import ehjax
from ehjax.reports._formats import FIGURE_FORMATS, FORMATS
from ehjax.sweeps._grid import parse_number
from ehjax.sweeps._rates import DEFAULT_RATES, RATES
from ehjax.sweeps._settings import SETTINGS

_EXIT_STATUS = "Exit status: 0 done; 1 a result did not converge or a proof is false; 2 bad input."


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        # Abbreviations would break whenever an option is added.
        super().__init__(allow_abbrev=False, epilog=_EXIT_STATUS, **keywords)
        # So that "--q -0.1,0.5" reaches the check that names the range.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf|nan)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="ehjax", description=ehjax.__doc__)
    top.add_argument("--version", action="version", version=f"ehjax {ehjax.__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_options in [
        ("sweep", "compute rates and bounds over a grid of q", _sweep),
        ("reproduce", "write the paper's table and figures", _reproduce),
        ("plot", "draw saved JSON or CSV results", _plot),
        ("certify", "write a proof of the unit-battery capacity", _certify),
        ("verify", "check such a proof in ball arithmetic", _verify),
    ]:
        add_options(commands.add_parser(name, help=summary, description=summary))
    return top


def _sweep(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    words: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add(
        "--q",
        required=True,
        help="harvest probabilities: 0.1,0.5 or start:stop:step with the stop included",
        **words,
    )
    add(
        "--rates",
        metavar="NAME",
        help=f"any of {', '.join(RATES)} (default: those of {', '.join(DEFAULT_RATES)} that "
        "cover the channel)",
        **words,
    )
    add("--tol", type=_number, help="bracket width in bits (default: each rate's own)")
    add("--seed", type=int, default=0, help="for simulated rates (default: 0)")
    add("--feedback", action="store_true", help="capacity with feedback")
    add("--effort", type=int, help="0 to 3; higher tightens a variant's capacity (default: 1)")
    add("--format", type=str.lower, choices=list(FORMATS.values()), help="default: table")
    add("--out", type=_path, help=f"a file ending in {', '.join(FORMATS)} (default: print)")
    _quiet(command)

    add = command.add_argument_group(
        "channel", "A number may be a list or a range like --q, and is then swept too."
    ).add_argument
    for name, (default, meaning) in SETTINGS.items():
        flag = "--" + name.replace("_", "-")
        if isinstance(default, bool):
            add(flag, action="store_true", help=meaning)
        else:
            metavar = {int: "N", float: "P", str: name.upper()}[type(default)]
            add(flag, metavar=metavar, help=f"{meaning} (default: {default})", **words)

    add = command.add_argument_group("long sweeps").add_argument
    add("--checkpoint", type=_path, metavar="DIR", help="default: OUT.checkpoint, given --out")
    add("--chunk-size", type=int, metavar="N", help="points between saves")
    add("--coordinator", metavar="HOST:PORT", help="address of process 0, which listens there")
    add("--num-processes", type=int, metavar="N", help="how many run this same command")
    add("--process-id", type=int, metavar="I", help="from 0; process 0 writes the result")


def _reproduce(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--out", type=_path, default=Path("results"), metavar="DIR", help="default: results")
    add("--step", default="0.01", help="of the figures' grid of q (default: 0.01)")
    _quiet(command)


def _plot(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("files", nargs="+", type=_path, metavar="FILE", help="written by ehjax sweep")
    add(
        "--out",
        type=_path,
        help=f"a file ending in .{', .'.join(FIGURE_FORMATS)} (default: the first FILE as .pdf)",
    )
    add("--x", help="the setting along the horizontal axis (default: q)")


def _certify(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--q", required=True, help="one harvest probability, read as an exact decimal")
    add("--alphabet", type=int, default=2, metavar="N", help="input symbols (default: 2)")
    add("--tol", type=_number, default=1e-9, help="bracket width in bits (default: 1e-9)")
    add("--out", type=_path, help="the JSON file to write (default: print)")


def _verify(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", type=_path, metavar="FILE", help="written by ehjax certify")


def _quiet(command: argparse.ArgumentParser) -> None:
    command.add_argument("--quiet", action="store_true", help="show no progress")


def _number(text: str) -> float:
    try:
        return float(parse_number(text.strip(), "it"))
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(text).expanduser()
