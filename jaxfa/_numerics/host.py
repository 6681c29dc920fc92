"""The settings and the device that programs run with, and how they share the cores."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from jaxfa._numerics.devices import default_device, fallback
from jaxfa._numerics.machine import usable_cores

P = ParamSpec("P")
T = TypeVar("T")


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Trace with exact matrix products: a GPU's default keeps only three digits of a float32.

    Whatever reaches JAX without `on_host` passes through here, and gets its other guards.
    """

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        _check_not_forked()
        with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return wrapped


# Whether this process was forked from one in which JAX was running.
_forked = threading.Event()


def _check_not_forked() -> None:
    """A child has none of JAX's threads, and would wait for them for ever."""
    if _forked.is_set():
        raise RuntimeError(
            "This process was forked from one that had already used JAX, which cannot run after a "
            "fork. Start processes with multiprocessing.get_context('spawn') or with joblib, or "
            "fit many data sets in one process with jaxfa.fit_many."
        )


@contextmanager
def on_host() -> Iterator[None]:
    """The front door's own settings. Of the caller's, only the default device bears on it."""
    _check_not_forked()
    cpu = fallback()
    with (
        nullcontext() if cpu is None else jax.default_device(cpu),
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        # It places its own arrays, which come from NumPy and go back there.
        jax.set_mesh(None),
        jax.transfer_guard("allow"),
        # A seed gives the same draws everywhere.
        jax.default_prng_impl("threefry2x32"),
        jax.legacy_prng_key("allow"),
        # A start that has not begun, or has failed, stands at minus infinity.
        jax.debug_infs(False),
    ):
        yield


def on_this_device(function: Callable[P, T]) -> Callable[P, T]:
    """For another thread to call, which `with jax.default_device(...)` would not reach."""
    device = default_device()

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_device(device):
            return function(*args, **kwargs)

    return call


class _Pool(ThreadPoolExecutor):
    def submit(self, function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        return super().submit(on_this_device(function), *args, **kwargs)


@cache
def workers() -> tuple[ThreadPoolExecutor, int]:
    """A compiled call releases the interpreter's lock, so threads put every core to work."""
    count = usable_cores()
    return _Pool(count, thread_name_prefix="jaxfa"), count


def _after_fork() -> None:
    workers.cache_clear()
    # JAX has no public way to ask. Its own function would take a lock that may never be released.
    if getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None):
        _forked.set()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX calls SciPy's LAPACK, which must be loaded to be found.

    return ThreadpoolController().select(user_api="blas")


class _Limit:
    """The limit is the whole process', so the last of several fits to end is the one to lift it."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._undo.enter_context(_libraries().limit(limits=1))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()


# OpenBLAS splits even small factorisations, and its threads then spin on cores that lanes need.
one_blas_thread = _Limit()
