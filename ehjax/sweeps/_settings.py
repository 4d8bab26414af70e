from ehjax.sweeps._rates import FIGURES as FIGURES
