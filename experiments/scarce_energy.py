"""The genie bound over the modulo rate as q → 0. The ratio tends to 1, but only slowly."""

import ehjax

table = ehjax.sweep([0.1, 0.03, 0.01, 0.003, 0.001, 0.0003], "genie,modulo", progress=True)
genie, modulo = table.select(rate="genie"), table.select(rate="modulo")
assert table["converged"].all()

print("q        genie        modulo       frame  ratio")
for bound, rate, params in zip(genie, modulo, modulo.params or [], strict=True):
    above, below = bound["value"], rate["value"]
    print(f"{rate['q']:<8g} {above:.9f}  {below:.9f}  {params['frame']:<5}  {above / below:.5f}")
