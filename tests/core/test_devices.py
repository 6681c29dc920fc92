"""The same answers on one device, on four, and across two processes."""

import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest


def run(n_devices, *argument_lists):
    """One process for each list of arguments, all at once."""
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(n_devices)}
    with ExitStack() as stack:
        processes = []
        for arguments in argument_lists:
            process = subprocess.Popen(
                [sys.executable, "-m", "tests.core.devices_program", *arguments],
                cwd=Path(__file__).parents[2],
                env=environment,
                stdout=subprocess.PIPE,
                text=True,
            )
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        outputs = [process.communicate(timeout=240)[0] for process in processes]
        assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


@pytest.fixture(scope="module")
def alone():
    return run(1, [])[0]


@pytest.mark.slow
def test_four_devices(alone):
    (together,) = run(4, [])
    assert together.keys() == alone.keys()
    for name, values in alone.items():
        np.testing.assert_allclose(together[name], values, atol=1e-6, rtol=0, err_msg=name)


def test_two_processes_that_each_hold_their_own_rows(alone):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    for result in run(1, [address, "0"], [address, "1"]):
        np.testing.assert_allclose(result["core rows"], alone["core rows"], atol=1e-6, rtol=0)
