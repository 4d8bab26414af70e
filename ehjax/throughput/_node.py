"""One interval of a sensor node: its battery and load, and what its radio earns.

The battery first loses the share `leak` of its level. Then the harvest arrives, the load is paid,
and the radio spends g of what remains. What goes into the battery is scaled by `efficiency`.

A radio that is on for the share τ of the interval, at the power p ≤ peak, spends τ (p + circuit)
and earns τ rate(gain × p). The best of these is concave in g. Up to some energy it is linear, since
the radio sends bursts at the power that earns most for each unit ("glue pouring"; Youssef-Massaad,
Zheng and Médard, "Bursty transmission and glue pouring", 2008). Beyond that it is always on.

An option that is known to play no part is None, which leaves it out of the compiled program.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ehjax.core._bisection import last_where
from ehjax.throughput._rates import PAST_ROUNDING, Line, Rate, Values

Scalar = Float[Array, ""]


class Node(eqx.Module):
    """The options of the throughputs that are one number each."""

    battery: Scalar
    efficiency: Scalar | None
    leak: Scalar | None
    load: Scalar | None
    circuit: Scalar | None
    peak: Scalar | None
    harvest_first: bool = eqx.field(static=True)

    @property
    def kept(self) -> Scalar:
        """The share of what is stored that reaches the battery."""
        return jnp.ones_like(self.battery) if self.efficiency is None else self.efficiency

    @property
    def retained(self) -> Scalar:
        """The share of the level that lasts until the next interval."""
        return jnp.ones_like(self.battery) if self.leak is None else 1 - self.leak

    @property
    def storing_costs(self) -> bool:
        """Whether a harvest is worth more if it is spent at once than if it is stored."""
        return self.harvest_first and self.efficiency is not None

    @property
    def most_spending(self) -> Scalar | float:
        """What the radio spends if it is always on, at its peak."""
        return jnp.inf if self.peak is None else self.peak + or_zero(self.circuit)

    def validity(self, *others: Array | None) -> Scalar:
        """1, or NaN if a bad traced argument became NaN. It must show even if it plays no part."""
        total = sum(leaf.sum() for leaf in jax.tree.leaves((self, others)))
        return jnp.where(jnp.isnan(total), jnp.nan, 1)

    def receive(self, level: Values, harvest: Values) -> tuple[Values, Values]:
        """What is in the battery and what is outside it, once the harvest has paid the load.

        The first is negative if the load is not paid in full.
        """
        held, outside = jnp.broadcast_arrays(self.retained * level, harvest)
        if not self.harvest_first:
            held, outside = at_most(held + self.kept * outside, self.battery), 0 * outside
        if self.load is None:
            return held, outside
        spare = outside - self.load
        return held + jnp.where(spare > 0, 0, spare), jnp.where(spare > 0, spare, 0)

    def cost(self, spending: Values, outside: Values) -> Values:
        """By how much a spending leaves the battery lower than spending nothing would."""
        if self.efficiency is None:
            return spending
        direct = at_most(spending, outside)
        return self.kept * direct + (spending - direct)

    def affordable(self, cost: Values, outside: Values) -> Values:
        """The greatest spending of this cost."""
        if self.efficiency is None:
            return cost
        drawn = cost - self.kept * outside
        return jnp.where(drawn >= 0, outside + drawn, cost / self.kept)

    def spending_price(self, radio: "Radio", outside: Values, price: Values) -> Values:
        """The radio's slope at its best spending, if a unit in the battery has this price."""
        if not self.storing_costs:
            return price
        return jnp.clip(radio.slope(outside), self.kept * price, price)

    def most_profit(self, line: Line, outside: Values, held: Values, price: Values) -> Values:
        """At least rate − price × cost, for every spending up to `outside + held`.

        With the line for the rate this is linear in the spending, but for a kink at `outside`.
        """
        direct = jnp.maximum(line.slope - self.kept * price, 0) * outside
        return line.intercept + direct + jnp.maximum(line.slope - price, 0) * held


class Radio(eqx.Module):
    """What a spending earns at the best duty cycle. Its methods are those of a `Rate`."""

    rate: Rate
    gain: Values
    circuit: Scalar | None
    peak: Scalar | None
    burst: Values | None  # the power at which a unit of energy earns most

    @staticmethod
    def of(rate: Rate, node: Node, gain: Values | None) -> "Radio":
        gain = jnp.ones(()) if gain is None else gain
        if node.circuit is None:
            return Radio(rate, gain, None, node.peak, None)
        fixed, fixed_gain, circuit = jax.lax.stop_gradient((rate, gain, node.circuit))

        def more_earns_more(power: Values) -> Bool[Array, "*n"]:
            received = fixed_gain * power
            return fixed_gain * fixed.slope(received) * (power + circuit) >= fixed.earned(received)

        # A linear rate has no best burst. With this one, the circuit takes a negligible share.
        burst = last_where(more_earns_more, jnp.zeros_like(fixed_gain), 1e12 * circuit)
        return Radio(rate, gain, node.circuit, node.peak, at_most(burst, node.peak))

    def with_rate(self, rate: Rate) -> "Radio":
        return dataclasses.replace(self, rate=rate)

    def setting(self, spending: Values) -> tuple[Values, Values]:
        """The share of the interval that the radio is on, and its power then."""
        if self.circuit is None or self.burst is None:
            return jnp.ones_like(spending), at_most(spending, self.peak)
        whole = self.burst + self.circuit
        in_bursts = spending < whole
        share = jnp.where(in_bursts, spending / jnp.where(in_bursts, whole, 1), 1)
        return share, jnp.where(in_bursts, self.burst, at_most(spending - self.circuit, self.peak))

    def duty_cycle(self, spending: Values) -> Values:
        return jnp.where(spending == 0, 0, self.setting(spending)[0])

    def earned(self, spending: Values) -> Values:
        share, power = self.setting(spending)
        return share * self.rate.earned(self.gain * power)

    def enclosure(self, spending: Values) -> tuple[Values, Values]:
        share, power = self.setting(spending)
        lower, upper = self.rate.enclosure(self.gain * power)
        return share * lower, share * upper

    def line(self, spending: Values, slope: Values) -> Line:
        _, power = self.setting(spending)
        intercept, steepest = self.rate.line(self.gain * power, slope / self._some_gain)
        own = self.gain * steepest
        if self.peak is not None:
            # The line may turn about its value at the peak, beyond which the radio earns no more.
            own = jnp.where(2 * power >= self.peak, jnp.clip(slope, 0, own), own)
            intercept += (self.gain * steepest - own) * self.peak
        if self.circuit is not None:
            # A line above "always on" and above "off" is above every mixture of them.
            intercept = jnp.maximum(intercept - own * self.circuit, 0)
        return Line(intercept, own)

    def slope(self, spending: Values) -> Values:
        share, power = self.setting(spending * PAST_ROUNDING)
        slope = self.gain * self.rate.slope(self.gain * power)
        if self.peak is not None:
            slope = jnp.where(power < self.peak, slope, 0)
        return slope if self.circuit is None else jnp.where(share < 1, self._burst_slope, slope)

    def spending_at(self, price: Values, most: Values) -> Values:
        gain, most = self._some_gain, at_most(most, self.peak)
        power = jnp.minimum(self.rate.spending_at(price / gain, gain * most) / gain, most)
        if self.circuit is None or self.burst is None:
            return power
        always_on = jnp.maximum(power, self.burst) + self.circuit
        return jnp.where((price > self._burst_slope) & (self.circuit > 0), 0, always_on)

    def lagrangian(self, spending: Values, slope: Values) -> Values:
        """A number with the derivatives of max over g of (earned − slope × g), at its best g.

        By the envelope theorem the duty cycle and the received power are held fixed, except that a
        power which the peak holds back moves with it.
        """
        fixed = jax.lax.stop_gradient(self)
        share, power = fixed.setting(spending)
        received = fixed.gain * power
        sent = received / self._some_gain
        if self.peak is not None and fixed.peak is not None:
            wants_more = fixed.gain * fixed.rate.slope(fixed.gain * fixed.peak) > slope
            held_back = wants_more & (2 * power >= fixed.peak)
            sent = jnp.where(held_back, self.peak, sent)
            received = jnp.where(held_back, self.gain * self.peak, received)
        burnt = fixed.duty_cycle(spending) * or_zero(self.circuit)
        return share * (self.rate.earned(received) - slope * sent) - slope * burnt

    @property
    def _some_gain(self) -> Values:
        """The gain, but safe to divide by."""
        return jnp.maximum(self.gain, 1e-100)

    @property
    def _burst_slope(self) -> Values:
        whole = or_zero(self.burst) + or_zero(self.circuit)
        return self.rate.earned(self.gain * or_zero(self.burst)) / jnp.where(whole > 0, whole, 1)


def is_outage(unpaid: Values, load: Scalar) -> Bool[Array, "*n"]:
    """Whether a load went short by more than rounding."""
    return unpaid > outage_margin(load)


def outage_margin(load: Scalar) -> Scalar:
    return load * jnp.finfo(load.dtype).eps ** 0.6


def or_zero(option: Values | None) -> Values | float:
    return 0.0 if option is None else option


def at_most(amount: Values, limit: Values | float | None) -> Values:
    """The smaller of the two. A tie has the derivative of one of them, and not half of each."""
    return (
        amount if limit is None else jnp.where((amount > limit) | (limit != limit), limit, amount)
    )
