"""The variants of the energy-harvesting channel, each declared once.

A `Variant` is one argument of `EnergyHarvestingChannel`. Its entry says which traits of the paper's
channel it spoils, from which every method learns whether it applies, and which settings of a sweep
and flags of the command line set it. Neither JAX nor NumPy is imported until a channel is at hand,
so that `ehjax --help` starts at once.
"""

import enum
import functools
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

Scalar = bool | int | float | str


class Trait(enum.Flag):
    """Properties of the paper's channel on which some method relies."""

    NONE = 0
    # It is the noiseless unit-battery channel with harvest probability q.
    UNIT_BATTERY = enum.auto()
    # The transmitter can imitate that channel, so all its rates are achievable.
    IMITATES_UNIT_BATTERY = enum.auto()
    # Each symbol arrives as it was sent, so the transmitter knows the outputs without feedback.
    NOISELESS = enum.auto()
    # Harvests are independent from slot to slot.
    INDEPENDENT_HARVESTS = enum.auto()
    # The receiver learns nothing but the output of each symbol.
    OUTPUTS_ALONE = enum.auto()
    # The receiver learns of the symbols only through their outputs.
    HIDDEN_BATTERY = enum.auto()


class Setting(NamedTuple):
    """A column of a sweep and a flag of the command line."""

    default: Scalar | None
    meaning: str
    kind: type
    metavar: str = ""
    # Its column is written only if this other setting (or this one) is not None.
    needs: str | None = None


class Variant(NamedTuple):
    argument: str
    # How an error message names it. The channel's field fills the braces.
    label: str
    spoils: Callable[[Any], Trait]
    settings: Mapping[str, Setting]
    # From all settings to the argument; by default the setting of the same name.
    build: Callable[[Mapping[str, Any]], Any] | None = None


def _is_zero(value: Any) -> bool:
    """Whether a parameter is absent or 0 throughout. One that is traced or varied is not."""
    known = _concrete(value)
    return value is None or (known is not None and not known.any())


def _concrete(value: Any) -> Any:
    import numpy as np

    from ehjax.core._checks import is_traced

    return None if value is None or is_traced(value) else np.asarray(value)


def _spoiled_if(present: bool, traits: Trait) -> Trait:
    return traits if present else Trait.NONE


_WEAKER = Trait.UNIT_BATTERY | Trait.IMITATES_UNIT_BATTERY


def _battery_spoils(channel: Any) -> Trait:
    return {0: _WEAKER, 1: Trait.NONE}.get(channel.battery, Trait.UNIT_BATTERY)


def _noise_spoils(channel: Any) -> Trait:
    import numpy as np

    noise = _concrete(None if channel._gaussian else channel.noise)
    identity = noise is not None and (noise == np.eye(*noise.shape[-2:])).all()
    return _spoiled_if(channel.noise is not None and not identity, _WEAKER | Trait.NOISELESS)


def _harvest_spoils(channel: Any) -> Trait:
    if channel.harvest is None:
        return Trait.NONE
    if channel.harvest.transitions is not None:
        return _WEAKER | Trait.INDEPENDENT_HARVESTS
    units = _concrete(channel.harvest.units)
    return _spoiled_if(units is None or units[..., 0].any(), _WEAKER)


def _strategies_spoil(channel: Any) -> Trait:
    every = tuple((0, symbol) for symbol in range(channel.alphabet))
    return _spoiled_if(channel._chosen_strategies not in (None, every), Trait.UNIT_BATTERY)


def _receiver_spoils(channel: Any) -> Trait:
    informed = _spoiled_if(bool(channel.receiver_sees), Trait.UNIT_BATTERY | Trait.OUTPUTS_ALONE)
    return informed | _spoiled_if(channel.receiver_sees == "battery", Trait.HIDDEN_BATTERY)


def _receiver_from(settings: Mapping[str, Any]) -> str | None:
    return None if settings["receiver_sees"] == "nothing" else settings["receiver_sees"]


def constellation_points(name: str) -> Any:
    """Silence, and then the points of a constellation such as 8psk, 16qam, 4pam, bpsk or qpsk."""
    import numpy as np

    from ehjax.channels.noise._constellations import pam, psk, qam

    usual = {"bpsk": "2psk", "qpsk": "4psk"}.get(name, name)
    if not (found := re.fullmatch(r"(\d{1,9})-?(psk|qam|pam)", usual)):
        raise ValueError(
            f"constellation must be a name such as qpsk, 8psk, 16qam or 4pam, got {name!r:.60}"
        )
    return np.append(0, {"psk": psk, "qam": qam, "pam": pam}[found[2]](int(found[1])))


def with_alphabet(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings, with the number of symbols that their constellation has, if they name one."""
    if (name := settings.get("constellation")) is None:
        return settings
    symbols = len(constellation_points(name))
    if settings.get("snr_db") is None:
        raise ValueError("constellation has no effect without snr_db")
    if settings["alphabet"] not in (SETTINGS["alphabet"].default, symbols):
        raise ValueError(f"{name} has {symbols} symbols with silence; leave alphabet out")
    return settings | {"alphabet": symbols}


def _noise_from(settings: Mapping[str, Any]) -> Any:
    """The stages act in the order miss, crossover, Gaussian noise, erasure."""
    import numpy as np

    from ehjax.channels.noise._gaussian import GaussianNoise, sigma_at
    from ehjax.channels.noise._matrices import (
        alphabet_size,
        erasure_noise,
        symmetric_noise,
        z_noise,
    )

    symbols, stages = alphabet_size(settings["alphabet"]), []
    if settings["miss"]:
        stages.append(z_noise(settings["miss"], symbols))
    if settings["crossover"]:
        stages.append(symmetric_noise(settings["crossover"], symbols))
    if settings["erasure"] and settings["snr_db"] is None:
        stages.append(erasure_noise(settings["erasure"], symbols))
    matrix = functools.reduce(np.matmul, map(np.asarray, stages)) if stages else None
    if settings["snr_db"] is None:
        return matrix
    points, sigma = np.linspace(0, 1, symbols), sigma_at(settings["snr_db"])
    if settings["constellation"] is not None:
        points = constellation_points(settings["constellation"])
        sigma /= 2**0.5 if np.iscomplexobj(points) else 1  # the two axes share the noise's power
    erasure, bins = settings["erasure"] or None, settings["bins"] or None
    return GaussianNoise(points, sigma, before=matrix, erasure=erasure, bins=bins)


def _costs_from(settings: Mapping[str, Any]) -> list[int] | None:
    costs = settings["costs"]
    return None if costs == "unit" else [int(cost) for cost in costs.split()]


def _strategies_from(settings: Mapping[str, Any]) -> Any:
    from ehjax.channels._strategies import threshold_strategies

    if settings["strategies"] == "all":
        return None
    if settings["strategies"] != "threshold":
        raise ValueError(f"strategies must be 'all' or 'threshold', got {settings['strategies']!r}")
    fullest = settings["battery"] + settings["harvest_first"] * settings["harvest_size"]
    return threshold_strategies(fullest, settings["alphabet"], _costs_from(settings))


def _probability(meaning: str) -> Setting:
    return Setting(0.0, meaning, float, "P")


def _none_if_zero(name: str) -> Callable[[Mapping[str, Any]], Any]:
    """None rather than 0 keeps the state small, and lets the exact methods apply under jit."""
    return lambda settings: settings[name] or None


VARIANTS = (
    Variant(
        "battery",
        "battery {}",
        _battery_spoils,
        {"battery": Setting(1, "units of energy that can be stored", int, "N")},
    ),
    Variant(
        "alphabet",
        "alphabet {}",
        lambda _: Trait.NONE,
        {"alphabet": Setting(2, "number of input symbols", int, "N")},
    ),
    Variant(
        "noise",
        "noise",
        _noise_spoils,
        {
            "crossover": _probability("probability that a symbol is received as another"),
            "erasure": _probability("probability that a symbol is erased"),
            "miss": _probability("probability that a non-zero symbol is received as 0 (Z noise)"),
            "snr_db": Setting(
                None,
                "add Gaussian noise of variance sigma^2 to symbols sent at evenly spaced "
                "amplitudes from 0 to A, at the peak SNR 10 log10(A^2 / sigma^2) decibels",
                float,
                "DB",
                needs="snr_db",
            ),
            "bins": Setting(
                0,
                "bins of the finite channels on either side of Gaussian noise, or 0 to have them "
                "chosen; the bracket holds for the real output either way",
                int,
                "N",
                needs="snr_db",
            ),
            "constellation": Setting(
                None,
                "send silence or a point of bpsk, qpsk, 8psk, 16qam, 4pam and the like; snr_db is "
                "then Es/N0, or Es/sigma^2 for PAM",
                str,
                "NAME",
                needs="constellation",
            ),
        },
        _noise_from,
    ),
    Variant(
        "harvest_size",
        "harvests of {} units",
        lambda _: Trait.NONE,  # the unit battery clips a larger harvest to one unit
        {"harvest_size": Setting(1, "units of energy in one harvest", int, "N")},
    ),
    Variant(
        "burstiness",
        "bursty harvests",
        lambda channel: _spoiled_if(
            not _is_zero(channel.burstiness), _WEAKER | Trait.INDEPENDENT_HARVESTS
        ),
        {"burstiness": _probability("correlation of successive harvests")},
        _none_if_zero("burstiness"),
    ),
    Variant(
        "discharge",
        "self-discharge",
        lambda channel: _spoiled_if(not _is_zero(channel.discharge), _WEAKER),
        {"discharge": _probability("probability that each stored unit leaks away in a slot")},
        _none_if_zero("discharge"),
    ),
    Variant(
        "harvest_first",
        "harvest-first order",
        lambda channel: _spoiled_if(channel.harvest_first, Trait.UNIT_BATTERY),
        {
            "harvest_first": Setting(
                False, "a harvest can be spent before it has to fit in the battery", bool
            )
        },
    ),
    Variant(
        "costs",
        "unequal symbol costs",
        lambda channel: _spoiled_if(set(channel.costs[1:]) != {1}, _WEAKER),
        {"costs": Setting("unit", "energy of each symbol, such as 0,1,2", str, "COSTS")},
        _costs_from,
    ),
    Variant(
        "strategies",
        "a chosen set of strategies",
        _strategies_spoil,
        {
            "strategies": Setting(
                "all", "Shannon strategies to use: all, or threshold", str, "STRATEGIES"
            )
        },
        _strategies_from,
    ),
    Variant("harvest", "a general harvest process", _harvest_spoils, {}, lambda _: None),
    Variant(
        "receiver_sees",
        "a receiver that sees the {}",
        _receiver_spoils,
        {
            "receiver_sees": Setting(
                None,
                "what the receiver learns beside the output: harvest, battery or nothing",
                str,
                "WHAT",
                needs="receiver_sees",
            )
        },
        _receiver_from,
    ),
)

SETTINGS = {name: setting for variant in VARIANTS for name, setting in variant.settings.items()}


def obstacle(channel: Any, trait: Trait) -> str | None:
    """The first variant of an energy-harvesting channel that spoils a trait, if any does."""
    for variant in VARIANTS:
        if trait & variant.spoils(channel):
            named = "{}" in variant.label
            return variant.label.format(getattr(channel, variant.argument) if named else None)
    return None
