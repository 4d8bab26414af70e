import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest

from ehjax.cli._main import main
from tests.sweeps.loopback import GLOO_ON_LOOPBACK


@pytest.fixture
def ehjax_here(tmp_path, monkeypatch, capsys):
    """Run a command in this process, in an empty directory, leaving JAX's settings alone."""
    monkeypatch.chdir(tmp_path)
    for command in ("sweep", "certify", "reproduce", "throughput"):
        monkeypatch.setattr(f"ehjax.cli._{command}.configure", lambda: None)

    def run(command, *more):
        status = main([*command.split(), *map(str, more)])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture(scope="session")
def cache_home(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture(scope="module")
def start(cache_home):
    """Start `python -m ehjax` as a process of its own. All share one compilation cache."""
    started = []
    # A proxy would carry the coordinator's loopback traffic off the machine.
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.lower().endswith("_proxy") and not (name.startswith("JAX_") and "CACHE" in name)
    }

    plain = ["-m", "ehjax"]
    linked = ["-c", GLOO_ON_LOOPBACK + "import runpy; runpy.run_module('ehjax', {}, '__main__')"]

    def launch(command, directory, **variables):
        process = subprocess.Popen(
            [sys.executable, *(linked if "--coord" in command else plain), *command.split()],
            cwd=directory,
            env=inherited | {"XDG_CACHE_HOME": str(cache_home)} | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        return process

    # A shell's background job ignores Ctrl-C, and its children would inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield launch
    signal.signal(signal.SIGINT, previous)
    for process in started:
        process.kill()
        process.wait()
