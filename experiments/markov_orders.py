"""Markov Shannon strategies of orders 0 to 6 on the unit battery, beside the capacity."""

import ehjax

rates = ["iid", *(f"markov{order}" for order in range(1, 7)), "capacity"]
print(ehjax.sweep("0.1:0.9:0.1", rates, progress=True))
