"""The harvesting channel as a user would write it."""

import ehjax


def battery(q, size, crossover=None, tells_harvest=False):
    def rule(level, symbol):
        if symbol > level:
            return None
        heard = (
            [(1, symbol)]
            if crossover is None
            else [(1 - crossover, symbol), (crossover, 1 - symbol)]
        )
        return [
            (p * r, (y, harvest) if tells_harvest else y, min(level - symbol + harvest, size))
            for p, y in heard
            for r, harvest in [(1 - q, 0), (q, 1)]
        ]

    return ehjax.channel_from_rule(rule, [0, 1], 0, transmitter_sees_state=True)
