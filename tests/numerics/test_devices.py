"""A device without float64, and blocks that suit a device's memory."""

from types import SimpleNamespace
from unittest.mock import Mock

import jax
import numpy as np
import pytest

from jaxfa._numerics import accelerator_bytes, block_rows, devices, on_host, platform, program
from jaxfa._search import Layout, read_devices
from tests.search.accelerator import GIGABYTE, accelerator

CPU = jax.devices("cpu")[0]


def refuses(device, terms):
    raise jax.errors.JaxRuntimeError("UNKNOWN: failed to legalize operation 'mhlo.add'")


def rounds(device, terms):
    return np.where(terms[0] < 1e38, terms[0], np.inf)


def has_less_range(device, terms):
    return np.where(terms[0] < 1e38, terms.sum(0), np.inf)


@pytest.fixture(autouse=True)
def _probed_afresh():
    devices._stand_in.cache_clear()
    yield
    devices._stand_in.cache_clear()


@program()
def third(x):
    return x / 3


def test_a_device_with_float64_is_used():
    with accelerator(), on_host():
        assert platform() == "gpu"


@pytest.mark.parametrize("fault", [refuses, rounds, has_less_range])
def test_without_float64_the_work_goes_to_the_cpu_and_that_is_said_once(fault, monkeypatch):
    monkeypatch.setattr(devices, "_summed", fault)
    with accelerator():
        with pytest.warns(RuntimeWarning, match="float64.*JAX_PLATFORMS=cpu"):
            assert Layout.suiting() == Layout()
        assert third(np.float64(3 + 3e-12)) == pytest.approx(1 + 1e-12, abs=1e-15)
        with on_host():
            assert platform() == "cpu"
        assert platform() == "gpu"  # The core stays where the user put it.


def test_devices_that_are_asked_for_fall_back_too(monkeypatch):
    monkeypatch.setattr(devices, "_summed", refuses)
    with pytest.warns(RuntimeWarning, match="float64"):
        mesh = read_devices([Mock(jax.Device, platform="METAL")])
    assert list(mesh.devices) == [CPU]


def test_without_a_cpu_either_the_error_says_what_to_set(monkeypatch):
    monkeypatch.setattr(devices, "_summed", refuses)
    monkeypatch.setattr(jax, "local_devices", Mock(side_effect=RuntimeError("Unknown backend")))
    with pytest.raises(RuntimeError, match=r"float64.*JAX_PLATFORMS=cpu"):
        devices.with_float64([Mock(platform="METAL")])


def test_a_full_device_is_not_taken_for_one_without_float64(monkeypatch):
    full = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
    monkeypatch.setattr(devices, "_summed", Mock(side_effect=full))
    with accelerator(), pytest.raises(jax.errors.JaxRuntimeError, match="memory"):
        devices.fallback()


def test_the_memory_is_that_of_the_least_device():
    def gpu(stats):
        return SimpleNamespace(platform="gpu", memory_stats=lambda: stats)

    assert accelerator_bytes([gpu({"bytes_limit": n, "bytes_in_use": 5}) for n in (9, 7)]) == 7
    assert accelerator_bytes([gpu(None)]) == 4 * GIGABYTE
    assert accelerator_bytes([CPU]) == accelerator_bytes() == 0


@pytest.mark.parametrize(("gigabytes", "n_blocks"), [(0.01, 98), (2, 10), (12, 2), (60, 1)])
def test_blocks_grow_with_the_memory_and_add_few_rows(gigabytes, n_blocks):
    assert block_rows(100_000, 50, 1024) == 1024
    with accelerator(int(gigabytes * GIGABYTE)):
        block = block_rows(100_000, 50, 1024)
    assert 100_000 <= n_blocks * block < 103_000
