"""Methods of the general bracket that borrow their number from another public function."""

from typing import Any

import numpy as np

from ehjax.channels._battery import arrivals
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._unit_battery import can_act_as_unit_battery, has_hidden_battery, sizing_q
from ehjax.core._compiling import jit_brief
from ehjax.core._entropy import LN2
from ehjax.exact._capacity import unit_battery_tables
from ehjax.finite_state._method import (
    Candidate,
    Certificate,
    Evidence,
    Method,
    Nats,
    Problem,
    Search,
)
from ehjax.methods._ceiling import trivial_bits
from ehjax.methods._plain_schemes import ModuloScheme
from ehjax.methods._storage import infinite_storage_capacity, infinite_storage_tables, without_modes
from ehjax.timing._modulo import modulo_rate, modulo_shapes

_trivial_nats = jit_brief()(lambda channel: trivial_bits(channel) * LN2)
_storage_nats = jit_brief()(lambda channel: infinite_storage_capacity(channel).upper * LN2)


class TrivialSearch(Search):
    def propose(self, problem: Problem) -> list[Candidate]:
        return [Candidate()]


class TrivialCertificate(Certificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats:
        return _trivial_nats(problem.channel)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        return Evidence("alphabet", {})


class InfiniteStorageSearch(Search):
    def propose(self, problem: Problem) -> list[Candidate]:
        return [Candidate()] if has_hidden_battery(problem.channel) else []


class InfiniteStorageCertificate(Certificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats:
        return _storage_nats(without_modes(problem.channel))

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        _, test, multiplier = infinite_storage_tables(without_modes(problem.channel))
        # The values make the mean harvest, counted with their change, the same in every mode.
        harvests, sizes = map(np.asarray, arrivals(problem.channel))
        modes = len(harvests)
        equations = np.column_stack([np.eye(modes) - harvests.sum(2), np.ones(modes)])
        values = np.linalg.lstsq(equations, harvests.sum(1) @ sizes)[0][:-1]
        tables = {"test_law": test, "multiplier": abs(multiplier), "values": values}
        return Evidence(candidate.name, tables)


class ModuloSearch(Search):
    """When energy is very scarce the searches are too short, and this scheme does better."""

    def propose(self, problem: Problem) -> list[Candidate]:
        return [Candidate()] if can_act_as_unit_battery(problem.channel) else []


class ModuloCertificate(Certificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats:
        return BestModuloScheme("modulo").rate(problem.channel, candidate)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        """The unit battery's best policy does at least as well."""
        channel: Any = problem.channel
        tables = unit_battery_tables(float(channel.q), channel.alphabet, problem.tol or 1e-9)
        return Evidence("unit_battery", {}, {"policy": tables["policy"]})


class BestModuloScheme(ModuloScheme):
    """A candidate without tables stands for the best scheme."""

    def rate(self, channel: Any, candidate: Candidate) -> Nats:
        if candidate.tables is None:
            return _best_modulo(channel)[0]
        return super().rate(channel, candidate)

    def params(self, channel: Any, candidate: Candidate) -> dict[str, Any]:
        return {self.name: _best_modulo(channel)[1]}

    def rebuilt(self, problem: Problem, params: dict[str, Any]) -> Candidate:
        return super().rebuilt(problem, params[self.name])


TRIVIAL = Method("trivial", TrivialSearch(), TrivialCertificate(), needs_kernel=False)
INFINITE_STORAGE = Method(
    "infinite_storage", InfiniteStorageSearch(), InfiniteStorageCertificate(), needs_kernel=False
)
MODULO = Method(
    "modulo", ModuloSearch(), ModuloCertificate(), BestModuloScheme("modulo"), needs_kernel=False
)


def _best_modulo(channel: Any) -> tuple[Nats, dict[str, Any]]:
    unit = EnergyHarvestingChannel(channel.q, alphabet=channel.alphabet)._checked()
    return _modulo_within(unit, modulo_shapes(sizing_q(unit), 0)["max_frame"])


@jit_brief(1)
def _modulo_within(unit: EnergyHarvestingChannel, max_frame: int) -> tuple[Nats, dict[str, Any]]:
    best = modulo_rate(unit, max_frame=max_frame)
    return best.value * LN2, best.params
