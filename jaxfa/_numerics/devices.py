"""The device that the front door works on: whether it has float64, and how much memory."""

import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import jax
import numpy as np

# For an accelerator that does not tell its memory.
_ASSUMED_BYTES = 1 << 32
# A block of rows has one cell for so many bytes of an accelerator, which leaves room for the
# temporaries of a first wave of starts.
_BYTES_PER_CELL = 4096


def default_device() -> Any:
    """A device, the name of a platform, or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def platform() -> str:
    """That of the default device, which `jax.default_backend` ignores."""
    device = default_device()
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def _chosen() -> Any:
    device = default_device()
    return jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device


def _summed(device: Any, terms: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True), jax.default_device(device), jax.transfer_guard("allow"):
        return np.asarray(jax.jit(jax.lax.add).lower(*terms).compile()(*terms))


@cache
def _stand_in(device: Any) -> Any:
    """The CPU for a device without float64, and otherwise None. It is said once."""
    # A device may refuse the type, round it to float32, or imitate it with less range.
    terms = np.array([[1.0, 1e300], [np.finfo(float).eps, 1e300]])
    try:
        if np.array_equal(_summed(device, terms), terms.sum(0)):
            return None
        reason = "it rounds"
    except jax.errors.JaxRuntimeError as error:
        if is_out_of_memory(error):
            raise
        reason = str(error).partition("\n")[0]
    fault = f"jaxfa's fits need float64, in which the device {device} failed a sum ({reason})"
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise RuntimeError(f"{fault}, and JAX has no CPU to use. Set JAX_PLATFORMS=cpu.") from None
    warnings.warn(
        f"{fault}, so they run on the CPU. Set JAX_PLATFORMS=cpu to choose it yourself, and to "
        "keep compiled programs on disk. jaxfa.core can use the device, in float32.",
        RuntimeWarning,
        stacklevel=1,
    )
    return cpu


def fallback() -> Any:
    """The CPU if the front door must take it in place of the default device, or else None."""
    return None if platform() == "cpu" else _stand_in(_chosen())


def with_float64(devices: Sequence[Any]) -> list[Any]:
    """These devices, or the CPU if one of them has no float64."""
    stand_ins = (_stand_in(device) for device in devices if device.platform != "cpu")
    return next(([cpu] for cpu in stand_ins if cpu is not None), list(devices))


def is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error)


def _bytes_of(device: Any) -> int:
    """All that JAX may take. What is free just now would make a result depend on earlier work."""
    return int((device.memory_stats() or {}).get("bytes_limit") or _ASSUMED_BYTES)


def accelerator_bytes(devices: Sequence[Any] | None = None) -> int:
    """The memory of the least of these devices, or of the front door's own. Zero for a CPU."""
    if devices is not None:
        return 0 if devices[0].platform == "cpu" else min(map(_bytes_of, devices))
    return 0 if platform() == "cpu" or fallback() is not None else _bytes_of(_chosen())


def block_cells(n_cells: int, in_cache: int) -> int:
    """The most of `n_cells` to visit at a time, where `in_cache` of them suit a CPU."""
    if n_cells <= in_cache:
        return in_cache
    return max(in_cache, accelerator_bytes() // _BYTES_PER_CELL)


def block_rows(n_rows: int, n_columns: int, in_cache: int) -> int:
    """The rows to visit at a time, where `in_cache` of them suit a CPU.

    An accelerator takes a multiple of that: as few blocks as its memory allows, of equal length.
    """
    most = block_cells(n_rows * n_columns, in_cache * n_columns) // (in_cache * n_columns)
    n_small = -(-n_rows // in_cache)
    n_blocks = -(-n_small // most)
    return in_cache * -(-n_small // n_blocks)
