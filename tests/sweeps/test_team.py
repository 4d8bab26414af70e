"""Processes of `jax.distributed` that share a sweep in Python."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import ehjax
from tests.sweeps.loopback import GLOO_ON_LOOPBACK, free_port

SCRIPT = """
import sys, jax, ehjax
from ehjax.sweeps import _fingerprint, _run

address, rank = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_num_cpu_devices", 1 + rank)
jax.distributed.initialize(
    address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
)

def attempt(**keywords):
    try:
        print(ehjax.sweep("0:1:0.004", "zero-storage", **keywords)["value"].round(12).tolist())
    except ValueError as error:
        print(error)

def fail(*_):
    raise ValueError("out of luck")

attempt()
attempt(seed=rank)
if rank:
    _run.compute = fail
attempt()
if rank:
    _fingerprint.package_versions()["source"] = "edited"
attempt()
"""


@pytest.mark.long
def test_all_get_the_whole_table_or_all_stop_with_the_cause():
    # A proxy would carry the coordinator's loopback traffic off the machine.
    variables = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    command = [sys.executable, "-c", GLOO_ON_LOOPBACK + SCRIPT, f"127.0.0.1:{free_port()}"]

    def run(rank):
        return subprocess.run(
            [*command, str(rank)], env=variables, capture_output=True, text=True, timeout=240
        )

    with ThreadPoolExecutor(2) as pool:
        processes = pool.map(run, range(2))
        expected = str(ehjax.sweep("0:1:0.004", "zero-storage")["value"].round(12).tolist())
        for done, prefix in zip(processes, ["process 1 stopped: ", ""], strict=True):
            assert done.returncode == 0, done.stderr
            values, settings, error, code = done.stdout.splitlines()[-4:]
            assert values == expected
            assert "differ in their settings" in settings
            assert error == prefix + "out of luck"
            assert "run different code (source" in code
