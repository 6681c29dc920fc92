"""Programs that the host calls. Each is looked for in memory, then on disk, and then compiled."""

import threading
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import update_wrapper
from typing import Any, Generic, ParamSpec

import jax

from jaxfa._numerics import store
from jaxfa._numerics.host import full_precision, on_host, on_this_device
from jaxfa._numerics.keys import Arguments, Call
from jaxfa._numerics.notice import compiling
from jaxfa._numerics.table import Entry, build, compiled, entry_for, weighed

P = ParamSpec("P")

# How many programs this process has "compiled", and how many it has "loaded" from disk.
counts: Counter[str] = Counter()
_counting = threading.Lock()
_BACKGROUND = "jaxfa-background"


def _count(event: str) -> None:
    with _counting:
        counts[event] += 1


def _in_background(work: Callable[..., None], *args: Any) -> None:
    """Not a daemon: Python aborts if it ends while a thread is inside the compiler."""
    with suppress(RuntimeError):  # No thread can start once Python is ending.
        threading.Thread(target=work, args=args, name=_BACKGROUND, daemon=False).start()


def settle() -> None:
    """Wait until every program that is being prepared or saved has been."""
    while busy := [thread for thread in threading.enumerate() if thread.name == _BACKGROUND]:
        with suppress(RuntimeError):  # It is listed a moment before it starts.
            busy[0].join()


def _flat(call: Call) -> Callable[..., Any]:
    """A function of the arrays alone. It is new, so JAX's caches let go of it when we do."""
    function, static, tree = full_precision(call.function), call.static, call.tree

    def flat(*leaves: Any) -> Any:
        args, kwargs = jax.tree.unflatten(tree, leaves)
        return function(*args, **kwargs, **static)

    flat.__name__ = flat.__qualname__ = getattr(call.function, "__name__", "program")
    return flat


def _fill(entry: Entry, call: Call, quick: bool, wanted: Callable[[], bool] = lambda: True) -> None:
    """Of several threads that want one program, the first makes it and the others wait."""
    with entry.lock:
        if entry.run is not None or not wanted():
            return
        path = store.path_for(entry.key)
        with weighed(entry):
            if path and not entry.loaded and (loaded := store.load(path, len(call.leaves))):
                entry.run = entry.loaded = loaded
                _count("loaded")
                return
            lowered = jax.jit(_flat(call)).lower(*call.leaves)
            if not wanted():
                return
            executable, whole = build(lowered, quick)
            entry.run = executable
        _count("compiled")
        if path and whole:
            _in_background(store.save, path, executable)


def _run(entry: Entry, call: Call, quick: bool, finish: Callable[[Any], Any]) -> Any:
    while (run := entry.run) is None:
        with compiling():
            _fill(entry, call, quick)
    try:
        return finish(run(*call.leaves))
    except jax.errors.JaxRuntimeError:
        if run is not entry.loaded:
            raise
    # A program can load and yet not run. A compiled one takes its place, on disk too.
    with entry.lock:
        if entry.run is run:
            entry.run = None
    return _run(entry, call, quick, finish)


def _needs_jit(call: Call) -> bool:
    """JAX's aids to debugging work through `jit`, as does a call from within another program."""
    config: Any = jax.config
    debugging = config.jax_disable_jit or config.jax_debug_nans
    return debugging or any(isinstance(leaf, jax.core.Tracer) for leaf in call.leaves)


class Program(Generic[P]):
    """A function that runs compiled, in float64, and returns NumPy arrays."""

    __wrapped__: Callable[P, Any]

    def __init__(self, function: Callable[P, Any], static: tuple[str, ...], quick: bool) -> None:
        update_wrapper(self, function, updated=())
        self._arguments, self._quick = Arguments(function, static), quick
        self._variant = "quick" if quick else "optimised"
        self._through_jit = compiled(*static)(function)
        #: The same, compiled in half the time and slower to run: for one run on small arrays.
        self.quick: Program[P] = self if quick else Program(function, static, quick=True)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> Any:
        return self._call(args, kwargs, jax.device_get)

    def kept(self, *args: P.args, **kwargs: P.kwargs) -> Any:
        """The same call, but its results stay on the device, for another program to take."""
        return self._call(args, kwargs, jax.block_until_ready)

    def _call(self, args: Any, kwargs: Any, finish: Callable[[Any], Any]) -> Any:
        with on_host():
            call = self._arguments.split(args, kwargs)
            if _needs_jit(call):
                return finish(self._through_jit(*args, **kwargs))
            return _run(entry_for(call, self._variant), call, self._quick, finish)

    def prepare(self, *args: P.args, **kwargs: P.kwargs) -> None:
        """Begin to load or compile the program for such arguments, and return at once."""
        with on_host():
            call = self._arguments.split(args, kwargs)
            if _needs_jit(call):
                return
            entry = entry_for(call, self._variant)

        def work() -> None:
            # The call that needs the program will meet the same error, and raise it.
            with suppress(Exception), on_host():
                # A setting that the caller made in a `with` block does not reach this thread.
                if call.key(self._variant) == entry.key:
                    _fill(entry, call, self._quick, threading.main_thread().is_alive)

        if entry.run is None and not entry.lock.locked():
            _in_background(on_this_device(work))


def program(*static: str) -> Callable[[Callable[P, Any]], Program[P]]:
    """Like `jax.jit`, for calls from the host. `static` names the arguments that are not arrays."""
    return lambda function: Program(function, static, quick=False)
