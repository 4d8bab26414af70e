"""What release 0.1.0 accepts is still accepted, and means the same. Additions are allowed."""

import argparse
import dataclasses
import functools
import inspect
import re
from inspect import Parameter

import pytest

import ehjax
from ehjax.cli._parser import parser

# A default of ... is any default.
SIGNATURES = """
EnergyHarvestingChannel(q, battery=1, alphabet=2, noise=None, *, costs=None, harvest_size=1,
    burstiness=None, discharge=None, harvest_first=False, strategies=None)
FiniteStateChannel(kernel)
MarkovSource(probs)
Optimum(value, lower, upper, stderr, converged, params, history, steps)
Result(value, lower, upper, stderr, converged, params)
Sweep(columns, params=None, metadata=...)
Transmitter(send, memory=None)
binary_entropy(p)
capacity(channel, *, tol=None, horizon=None, feedback=False, effort=1, key=None)
certify(q, *, alphabet=2, tol=1e-09)
entropy(law)
erasure_noise(erasure, alphabet=2)
extended_modulo_encoder(channel, symbols, frame, pulses=None)
extended_modulo_rate(channel, *, tol=1e-09, horizon=None, max_frame=None)
feasible_gap_law(q, angles)
genie_bound(channel, *, tol=1e-09)
geometric_law(q, size)
infinite_storage_capacity(channel, *, tol=1e-09)
information_rate(channel, source, *, key, samples=524288)
leakage_bound(channel, *, tol=1e-09, horizon=None)
leakage_objective(channel, p_t)
load_sweep(path)
log_likelihood(channel, source, outputs)
markov_rate(channel, order=0, *, tol=None, method='auto', horizon=None, key=None, samples=524288,
    steps=160, optimizer=None)
modulo_decode(outputs, frame)
modulo_encoder(channel, symbols, frame, pulses=None)
modulo_mapping(frame)
modulo_objective(channel, p_u, frame=None)
modulo_rate(channel, *, tol=1e-09, max_frame=None)
mutual_information(input_law, matrix)
naive_rate(channel, *, tol=1e-09)
optimize(objective, init, q, *, optimizer=None, steps=1000, tol=None, key=None)
outputs_to_timings(outputs)
plot_sweep(sweep, ax=None, *, x=None)
policy_from_logits(logits)
policy_rate(channel, policy)
save_sweep(sweep, path, format=None)
simulate_battery(channel, transmitter, slots, *, key)
source_rate(channel, source, *, tol=None, horizon=None, contexts=None)
sweep(q, rates=None, *, channel=None, tol=None, seed=0, feedback=False, effort=None,
    keep_params=None, chunk_size=None, checkpoint=None, progress=False, **settings)
symmetric_noise(crossover, alphabet=2)
threshold_strategies(battery, alphabet=2, costs=None)
timing_law(channel, mapping, inputs, horizon)
timing_rate(channel, mapping, p_u, *, longest_wait, tol=None, horizon=None)
timings_to_outputs(timings, pulses=None)
truncated_geometric_law(q, size)
verify(proof)
z_noise(miss, alphabet=2)
zero_storage_capacity(channel, *, tol=1e-09)
MarkovSource.from_logits(logits)
Sweep.rows(self)
Sweep.select(self, **wanted)
"""
ATTRIBUTES = {
    "EnergyHarvestingChannel": "q noise burstiness discharge battery alphabet costs harvest_size "
    "harvest_first feasible strategies kernel input_kernel",
    "FiniteStateChannel": "kernel",
    "MarkovSource": "probs order",
    "Optimum": "value lower upper stderr converged params history steps",
    "Result": "value lower upper stderr converged params",
    "Sweep": "columns params metadata __len__ __getitem__ __iter__",
    "Transmitter": "send memory",
}
# These can be indexed, so a new field goes last.
RETURNED_TUPLES = {
    "simulate_battery": "harvests levels inputs outputs",
    "verify": "holds reason q alphabet lower upper digits",
}
COMMANDS = [
    "sweep --q 0.1 0.2:0.4:0.1 --q 0.5 --rates genie leakage --tol 1e-6 --seed 1 --feedback "
    "--effort 2 --format CSV --out a.csv --quiet --checkpoint saved --chunk-size 8",
    "sweep --q 0.5 --battery 1 2 --alphabet 3 --crossover 0.1 --erasure 0.1 --miss 0.1 "
    "--harvest-size 2 --burstiness 0.1 --discharge 0.1 --harvest-first --costs 0,1,2 "
    "--strategies threshold",
    "sweep --q 0.5 --coordinator 127.0.0.1:1234 --num-processes 2 --process-id 0",
    *(f"sweep --q 0.5 --format {name}" for name in ["table", "csv", "json", "latex", "markdown"]),
    "reproduce",
    "reproduce --out here --step 0.1 --quiet",
    "plot a.json",
    "plot a.json b.csv --out a.png --x battery",
    "certify --q 0.5",
    "certify --q 0.5 --alphabet 3 --tol 1e-6 --out proof.json",
    "verify proof.json",
]
FLAG_DEFAULTS = {
    "sweep": "--seed 0 --effort 1 --format table --battery 1 --alphabet 2 --crossover 0 "
    "--erasure 0 --miss 0 --harvest-size 1 --burstiness 0 --discharge 0 --costs unit "
    "--strategies all",
    "reproduce": "--out results --step 0.01",
    "plot": "--x q",
    "certify": "--alphabet 2 --tol 1e-9",
}


def released():
    for line in SIGNATURES.replace("\n    ", " ").strip().splitlines():
        name, arguments = line.removesuffix(")").split("(", 1)
        yield pytest.param(name, inspect.signature(eval(f"lambda {arguments}: None")), id=name)


def breaks(old, new):
    """Every way in which a call that fits `old` fails, or means something else, with `new`."""
    for position, was in enumerate(old.parameters.values()):
        if was.kind is Parameter.VAR_KEYWORD:
            if was.kind not in [now.kind for now in new.parameters.values()]:
                yield f"**{was.name} is gone"
            continue
        now = new.parameters.get(was.name)
        if now is None or now.kind not in (was.kind, Parameter.POSITIONAL_OR_KEYWORD):
            yield f"{was.name} cannot be passed as before"
        elif was.kind != was.KEYWORD_ONLY and list(new.parameters).index(was.name) != position:
            yield f"{was.name} has moved"
        elif was.default is not was.empty and (
            now.default is now.empty or was.default not in (..., now.default)
        ):
            yield f"{was.name} has another default"
    for now in new.parameters.values():
        variadic = now.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
        if now.name not in old.parameters and now.default is now.empty and not variadic:
            yield f"{now.name} is new and required"


@pytest.mark.parametrize(("name", "old"), list(released()))
def test_signature(name, old):
    member = functools.reduce(getattr, name.split("."), ehjax)
    assert not list(breaks(old, inspect.signature(member)))


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (lambda a=0, b=1, d=3, *, c=2, e=4: None, False),
        (lambda a, d=3, b=1, *, c=2: None, True),
        (lambda a, *, b=1, c=2: None, True),
        (lambda a, /, b=1, *, c=2: None, True),
        (lambda a, b=5, *, c=2: None, True),
        (lambda a, b, *, c=2: None, True),
        (lambda a, b=1: None, True),
        (lambda a, b=1, *, c=2, d: None, True),
    ],
)
def test_the_comparison_tells_additions_from_breaks(new, broken):
    old = inspect.signature(lambda a, b=1, *, c=2: None)
    assert any(breaks(old, inspect.signature(new))) == broken


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attributes(name):
    kind = getattr(ehjax, name)
    present = {*dir(kind), *(field.name for field in dataclasses.fields(kind))}
    assert set(ATTRIBUTES[name].split()) <= present


@pytest.mark.parametrize("name", RETURNED_TUPLES)
def test_fields_of_returned_tuples(name):
    kind = inspect.signature(getattr(ehjax, name), eval_str=True).return_annotation
    fields = tuple(RETURNED_TUPLES[name].split())
    assert kind._fields[: len(fields)] == fields


@pytest.mark.parametrize("line", COMMANDS)
def test_command_lines_parse(line):
    assert parser().parse_args(line.split()).command == line.split()[0]


def test_version_flag(capsys):
    with pytest.raises(SystemExit):
        parser().parse_args(["--version"])
    assert capsys.readouterr().out == f"ehjax {ehjax.__version__}\n"


@pytest.mark.parametrize("command", FLAG_DEFAULTS)
def test_defaults_of_flags(command):
    """A default that is applied after parsing is the one that the help states."""
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    words = FLAG_DEFAULTS[command].split()
    for flag, old in zip(words[::2], words[1::2], strict=True):
        action = commands.choices[command]._option_string_actions[flag]
        stated = re.search(r"default:? ([\w.-]+)", action.help or "")
        default = stated[1] if action.default is None and stated else action.default
        assert number_or_word(default) == number_or_word(old), flag


def number_or_word(value):
    try:
        return float(str(value))
    except ValueError:
        return str(value)
