"""Methods of the general bracket that borrow their number from another public function."""

from typing import Any

import numpy as np

from ehjax.channels._battery import arrivals
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._unit_battery import can_act_as_unit_battery, has_hidden_battery
from ehjax.core._entropy import LN2
from ehjax.exact._evidence import unit_battery_tables
from ehjax.finite_state._method import Candidate, Evidence, Method, Nats, Problem
from ehjax.methods._ceiling import trivial_bits
from ehjax.methods._storage import infinite_storage_capacity, infinite_storage_tables
from ehjax.timing._modulo import modulo_rate


class Trivial(Method):
    name, end = "trivial", "upper"

    def at_once(self, problem: Problem) -> list[Candidate]:
        return [Candidate(self.name, 0)]

    def judge(self, problem: Problem, candidate: Candidate) -> Nats:
        return trivial_bits(problem.channel) * LN2

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        return Evidence("alphabet", {})


class InfiniteStorage(Method):
    name, end = "infinite_storage", "upper"

    def at_once(self, problem: Problem) -> list[Candidate]:
        return [Candidate(self.name, 0)] if has_hidden_battery(problem.channel) else []

    def judge(self, problem: Problem, candidate: Candidate) -> Nats:
        return infinite_storage_capacity(problem.channel).upper * LN2

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        _, test_law, multiplier = infinite_storage_tables(problem.channel)
        # The values make the mean harvest, counted with their change, the same in every mode.
        harvests, sizes = map(np.asarray, arrivals(problem.channel))
        modes = len(harvests)
        equations = np.column_stack([np.eye(modes) - harvests.sum(2), np.ones(modes)])
        values = np.linalg.lstsq(equations, harvests.sum(1) @ sizes)[0][:-1]
        tables = {"test_law": test_law, "multiplier": abs(multiplier), "values": values}
        return Evidence(self.name, tables)


class Modulo(Method):
    """When energy is very scarce the searches are too short, and this scheme does better."""

    name, end = "modulo", "lower"
    # At q = 1 the unit battery ties with every larger one, but has another slope.
    handicap = 1e-9

    def at_once(self, problem: Problem) -> list[Candidate]:
        return [Candidate(self.name, 0)] if can_act_as_unit_battery(problem.channel) else []

    def judge(self, problem: Problem, candidate: Candidate) -> Nats:
        return self.slope(problem.channel, candidate)

    def slope(self, channel: Any, candidate: Candidate) -> Nats:
        unit = EnergyHarvestingChannel(channel.q, alphabet=channel.alphabet)
        return modulo_rate(unit).value * LN2

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        """The unit battery's best policy does at least as well."""
        channel: Any = problem.channel
        tables = unit_battery_tables(float(channel.q), channel.alphabet, problem.tol or 1e-9)
        return Evidence("unit_battery", {}, {"policy": tables["policy"]})
