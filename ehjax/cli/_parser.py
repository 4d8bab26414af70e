"""The commands and their options."""

import argparse
import difflib
import itertools
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

import ehjax
from ehjax.channels._variants import SETTINGS, Setting
from ehjax.reports._formats import FIGURE_FORMATS, FORMATS
from ehjax.sweeps._grid import parse_number
from ehjax.sweeps._rates import DEFAULT_RATES, RATES

_EXIT_STATUS = "Exit status: 0 done; 1 a result did not converge or a proof is false; 2 bad input."


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        # Abbreviations would break whenever an option is added.
        super().__init__(allow_abbrev=False, epilog=_EXIT_STATUS, **keywords)
        # So that "--q -0.1,0.5" reaches the check that names the range.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf|nan)", re.IGNORECASE)

    def parse_known_args(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, args: Any = None, namespace: Any = None
    ) -> Any:
        """Look for a mistyped flag first, or argparse would only miss the one that was meant."""
        words = sys.argv[1:] if args is None else list(args)
        commands = [a for a in self._actions if isinstance(a, argparse._SubParsersAction)]
        for word in itertools.takewhile(lambda word: word != "--", words):
            if commands and not word.startswith("-"):
                self._check_known(word, commands[0].choices, "command")
                break
            flag = word.partition("=")[0]
            if re.fullmatch(r"[-–—]+[^\W\d][\w-]*", flag) and not self._is_negative_number(flag):
                self._check_known(flag, self._option_string_actions, "option")
        return super().parse_known_args(_with_scales_joined(words), namespace)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")

    def _is_negative_number(self, word: str) -> bool:
        return bool(self._negative_number_matcher.match(word))

    def _check_known(self, word: str, known: Iterable[str], kind: str) -> None:
        if word in known:
            return
        by_name = {choice.lstrip("-"): choice for choice in known if choice != "-h"}
        typed = word.lower().replace("_", "-").lstrip("-–—")
        close = [name for name in by_name if name.startswith(typed)]
        close = close or difflib.get_close_matches(typed, by_name, n=1)
        hint = f"; did you mean {' or '.join(by_name[name] for name in close)}?" if close else ""
        self.error(f"unknown {kind} {word:.60}{hint}")


def _with_scales_joined(words: list[str]) -> list[str]:
    """Make one word of the numbers after --scale. With nargs="+" it would swallow FILE too."""
    joined: list[str] = []
    for word in words:
        if joined[-2:-1] == ["--scale"] and re.fullmatch(r"\.?\d[\d.,:eE+-]*", word):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return joined


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="ehjax", description=ehjax.__doc__)
    top.add_argument("--version", action="version", version=f"ehjax {ehjax.__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_options in [
        ("sweep", "compute rates and bounds over a grid of q and other settings", _sweep),
        ("reproduce", "write the paper's table and figures", _reproduce),
        ("plot", "draw saved JSON or CSV results", _plot),
        ("throughput", "find the bits that a measured trace earns with each battery", _throughput),
        ("certify", "write a proof of a bracket on the capacity", _certify),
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
    add("--seed", type=_whole, default=0, help="for simulated rates (default: 0)")
    _capacity_flags(command)
    _output_flags(command)
    _quiet(command)

    add = command.add_argument_group(
        "channel",
        "A number may be a list, or a range such as 1:4 or 0:0.2:0.05, and is then swept too. "
        "With --snr-db, every bracket holds for the real-valued output.",
    ).add_argument
    for name, setting in SETTINGS.items():
        _channel_flag(add, name, setting, **words)

    add = command.add_argument_group("long sweeps").add_argument
    add("--checkpoint", type=_path, metavar="DIR", help="default: OUT.checkpoint, given --out")
    add("--chunk-size", type=_whole, metavar="N", help="points between saves")
    add(
        "--workers", type=_whole, metavar="N", help="searches at once (default: the cores, up to 8)"
    )
    add("--scheduler", metavar="ADDRESS", help="a running Dask scheduler, to run the searches on")
    add("--coordinator", metavar="HOST:PORT", help="address of process 0, which listens there")
    add("--num-processes", type=_whole, metavar="N", help="how many run this same command")
    add("--process-id", type=_whole, metavar="I", help="from 0; process 0 writes the result")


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
    add("--x", help="the setting along the horizontal axis (default: q if it was swept)")


def _throughput(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", type=_path, metavar="FILE", help="a solar file, a logger's table or a workbook")
    add("--column", metavar="NAME", help="its name, a unique part of that, or its place from 0")
    add("--scale", default="1", help="watts for a reading of 1, or a list of them (default: 1)")
    add(
        "--noise",
        type=_number,
        required=True,
        metavar="WATTS",
        help="the transmit power at which the signal-to-noise ratio is 1",
    )
    add(
        "--battery",
        nargs="+",
        action="extend",
        metavar="JOULES",
        help="a list, or start:stop:step with the stop included",
    )
    add(
        "--target",
        type=_number,
        metavar="SHARE",
        help="find the least battery that earns this share of what an unlimited one does",
    )
    add(
        "--outage",
        type=_number,
        metavar="SHARE",
        help="find the least battery that serves the load in all but this share of the intervals",
    )
    add("--test", type=_path, metavar="FILE", help="fit on the first FILE, and report on this one")
    add("--policy", type=_path, metavar="FILE.c", help="write the online policy as C")
    _output_flags(command)
    add("--plot", type=_path, metavar="FILE", help=f"ending in .{', .'.join(FIGURE_FORMATS)}")
    _quiet(command)

    add = command.add_argument_group("the node").add_argument
    add("--efficiency", type=_number, default=1.0, help="kept of what is stored (default: 1)")
    add("--leak", type=_number, default=0.0, metavar="SHARE", help="of the charge, lost in a day")
    add("--load", type=_number, default=0.0, metavar="WATTS", help="needed before anything is sent")
    add("--circuit", type=_number, default=0.0, metavar="WATTS", help="burnt while the radio is on")
    add("--peak", type=_number, metavar="WATTS", help="the most transmit power")

    add = command.add_argument_group("the process behind the online policy").add_argument
    add("--modes", type=_whole, default=2, metavar="N", help="hidden modes (default: 2)")
    add("--period", type=_whole, metavar="ROWS", help="of a cycle (default: a day, given two)")
    add("--cells", type=_whole, metavar="N", help="of the battery (default: 256; 1024 with a load)")
    add(
        "--outage-price", type=_number, metavar="BITS", help="the cost of an interval's unpaid load"
    )

    add = command.add_argument_group(
        "reading the file", "A message says if one is needed."
    ).add_argument
    add("--time", nargs="+", metavar="NAME", help="the columns of the clock, or none to ignore it")
    add("--seconds", type=_number, help="the length of an interval")
    add("--dayfirst", type=str.lower, choices=["yes", "no"], help="whether 01/02 is 1 February")
    add("--date-format", metavar="FORM", help="such as %%d.%%m.%%Y")
    add("--timezone", metavar="ZONE", help="of a clock with daylight saving, as in Europe/Berlin")
    add("--sort", action="store_true", help="put the rows in order of time")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal point: . or ,")
    add("--missing", nargs="+", default=(), metavar="MARK", help="what marks a missing reading")
    add("--sheet", nargs="+", default=(), metavar="NAME", help="of a workbook, or several in turn")
    add("--cumulative", action=argparse.BooleanOptionalAction, help="whether it is a meter's total")
    add("--encoding", metavar="NAME", help="of a text whose names are garbled, such as big5")


def _certify(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--q", required=True, help="one harvest probability, read as an exact decimal")
    add(
        "--tol",
        type=_number,
        help="bracket width in bits (default: 1e-9 where the bracket closes, and otherwise what "
        "the effort reaches)",
    )
    _capacity_flags(command)
    add("--out", type=_path, help="the JSON file to write (default: print)")
    _quiet(command)
    add = command.add_argument_group("channel", "As for sweep, but one value each.").add_argument
    for name, setting in SETTINGS.items():
        read = {int: {"type": _whole}, float: {"type": _number}}
        reading = read.get(setting.kind, {"nargs": "+", "action": _Join})
        _channel_flag(add, name, setting, default=setting.default, **reading)
    add("--better", action="store_true", help="not needed: both ends hold for the real output")


def _verify(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", type=_path, metavar="FILE", help="written by ehjax certify")


def _capacity_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--feedback", action="store_true", help="capacity with feedback")
    add("--effort", type=_whole, help="0 to 3; higher tightens a variant's capacity (default: 1)")


def _channel_flag(add: Any, name: str, setting: Setting, **reading: Any) -> None:
    flag = "--" + name.replace("_", "-")
    if setting.kind is bool:
        add(flag, action="store_true", help=setting.meaning)
    else:
        default = "" if setting.default is None else f" (default: {setting.default})"
        add(flag, metavar=setting.metavar, help=setting.meaning + default, **reading)


class _Join(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, " ".join(values).lower())


def _output_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--format", type=str.lower, choices=list(FORMATS.values()), help="default: table")
    add("--out", type=_path, help=f"a file ending in {', '.join(FORMATS)} (default: print)")


def _quiet(command: argparse.ArgumentParser) -> None:
    command.add_argument("--quiet", action="store_true", help="show no progress")


def _whole(text: str) -> int:
    if not (number := _number(text)).is_integer():
        raise argparse.ArgumentTypeError(f"it must be a whole number, got {text:.60}")
    return int(number)


def _number(text: str) -> float:
    if ":" in text:
        raise argparse.ArgumentTypeError(f"it takes one number, not the range {text:.60}")
    try:
        return float(parse_number(text.strip(), "it"))
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(text).expanduser()
