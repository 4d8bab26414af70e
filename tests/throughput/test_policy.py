"""The online policy's phase, and the same policy in C."""

import functools
import subprocess

import numpy as np
import pandas as pd
import pytest

from ehjax import HarvestProcess, online_throughput, replay

pytestmark = pytest.mark.long

RANDOM = np.random.default_rng(0)
CLEAR = np.repeat(np.cumsum(RANDOM.random(365) < 0.3) % 2, 24)
SUN = np.maximum(-np.cos(np.arange(8760) * np.pi / 12), 0) * (1 + 2 * CLEAR) * RANDOM.random(8760)
YEAR = pd.Series(SUN, pd.date_range("2023-01-01", periods=8760, freq="h"))
NODE = {
    "harvest_first": True,
    "efficiency": 0.8,
    "leak": 0.01,
    "load": 0.05,
    "circuit": 0.1,
    "peak": 1,
}
NOTE = 'GHI */ #include "x" \\\n??/ %s $modes é'
DRIVER = """
#include <stdio.h>
#include "policy.c"
int main(void) {
    double available, harvest, gain;
    ehjax_state state;
    ehjax_start(&state, 5);
    fputs(ehjax_note, stderr);
    while (scanf("%lf %lf %lf", &available, &harvest, &gain) == 3)
        printf("%.17g\\n", ehjax_spend(&state, available, harvest, gain));
    return 0;
}
"""


@functools.cache
def fitted_policy():
    process = HarvestProcess.fit(YEAR[: 24 * 60], modes=2, period=24, unit=0.5)
    fading = {"gains": [0.5, 2], "gain_law": [0.6, 0.4]}
    return online_throughput(process, 6, 0.5, tol=1e-2, cells=64, **fading, **NODE).params["policy"]


def test_a_trace_with_a_clock_sets_the_phase():
    later = YEAR[24 * 100 + 7 :]
    by_clock, by_hand, wrong = (
        float(replay(fitted_policy(), trace, 6, phase=phase, **NODE))
        for trace, phase in [(later, None), (later.to_numpy(), 7), (later, 0)]
    )
    assert by_clock == by_hand != wrong


def test_the_c_file_decides_as_replay_does_for_a_year(tmp_path):
    energy, gains = np.roll(SUN, -5), np.random.default_rng(1).exponential(1, 8760)
    run = replay(fitted_policy(), energy, 6, gains=gains, phase=5, **NODE)
    available = np.maximum(0.99 * np.append(0, run.params["level"][:-1]) + energy - 0.05, 0)

    text = fitted_policy().to_c(note=NOTE, scale=3.6)
    assert [line for line in text.splitlines() if line.startswith("#include")] == [
        "#include <math.h>"
    ]
    (tmp_path / "policy.c").write_text(text, "ascii")
    (tmp_path / "main.c").write_text(DRIVER)
    flags = "-std=c99 -pedantic -Wall -Wextra -Werror main.c -o main -lm"
    subprocess.run(["cc", *flags.split()], cwd=tmp_path, check=True)
    rows = "\n".join(
        " ".join(map(str, row)) for row in zip(3.6 * available, 3.6 * energy, gains, strict=True)
    )
    done = subprocess.run([tmp_path / "main"], input=rows.encode(), capture_output=True, check=True)
    assert done.stderr.decode() == NOTE and run.params["power"].max() > 0.5
    np.testing.assert_allclose(
        np.array(done.stdout.split(), float) / 3.6, run.params["power"], atol=1e-11
    )
