"""The saved format: a ZIP archive with `header.json` and one `.npy` member for each array.

The header holds `format` ("jaxfa"), `version` and `content`, a JSON tree with these special nodes:

    {"$array": name}        a member
    {"$kind": name, ...}    an object of a declared kind, and its fields
    {"$again": n}           the nth node of those two sorts to have ended: an object that is shared
    {"$outside": n}         in a pickle only, the nth of the objects that are pickled beside it

Only declared kinds are ever built, so loading runs no code from the file. Once a version is frozen,
a change to a kind's fields takes a new one, and its `build` must go on accepting the old ones.
"""

import dataclasses
import io
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any, ClassVar, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxfa.families import Family

VERSION = 3
_HEADER = "header.json"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
_NONSENSE = (AttributeError, LookupError, TypeError, ValueError)

PathLike = str | os.PathLike[str]
Fields = dict[str, Any]


class Kind(NamedTuple):
    """`parts` takes an object to its fields, and `build` takes them back, as keywords."""

    name: str
    parts: Callable[[Any], Fields]
    build: Callable[..., Any]


class Refused(NamedTuple):
    """A field that a pickle may hold, and a file may not."""

    value: Any
    reason: str


KINDS: dict[str, Kind] = {}
_BY_CLASS: dict[type, Kind] = {}


def _attributes(cls: Any) -> dict[str, str]:
    """Those of a dataclass or a named tuple, by their names in a file: with no underscore."""
    names = getattr(cls, "_fields", None) or [field.name for field in dataclasses.fields(cls)]
    return {name.lstrip("_"): name for name in names}


def fields_of(value: Any) -> Fields:
    return {key: getattr(value, name) for key, name in _attributes(type(value)).items()}


def _from_fields(cls: type, /, **fields: Any) -> Any:
    names = _attributes(cls)
    return cls(**{names[key]: value for key, value in fields.items()})


def declare(name: str, cls: type, parts: Any = fields_of, build: Any = None) -> None:
    """Let the format hold a class. A name starts with the package, if that is imported late."""
    KINDS[name] = _BY_CLASS[cls] = Kind(name, parts, build or partial(_from_fields, cls))


def _kind_of(value: Any) -> Kind:
    # Any other subclass, such as a user's family, has code of its own that would be lost.
    inherits = isinstance(value, Saved | pd.Index)
    for cls in type(value).__mro__ if inherits else [type(value)]:
        if cls in _BY_CLASS:
            return _BY_CLASS[cls]
    if isinstance(value, Refused):
        raise TypeError(value.reason)
    if isinstance(value, Family) or callable(value):
        raise TypeError(
            f"A result of your own {'family' if isinstance(value, Family) else 'function'} cannot "
            "be saved, as a file holds no code. Use pickle, or for a rotation save "
            "rotate('canonical') and rotate again after loading."
        )
    raise TypeError(f"{value!r:.80} cannot be saved. Use pickle.")


def write(file: IO[bytes], result: Any, outside: list[Any] | None = None) -> None:
    """What the format cannot hold is appended to `outside`, or else raises a `TypeError`."""
    arrays: list[np.ndarray] = []
    # Each object is kept with its number, so that no other can take its address.
    ended: dict[int, tuple[int, Any]] = {}

    def tree(value: Any) -> Any:
        if type(value) in (type(None), bool, int, float, str):
            return value
        if isinstance(value, np.bool_ | np.integer | np.floating | np.str_):
            return value.item()
        if type(value) is list:
            return [tree(item) for item in value]
        if type(value) is dict and all(type(key) is str and key[:1] != "$" for key in value):
            return {key: tree(item) for key, item in value.items()}
        if id(value) in ended:
            return {"$again": ended[id(value)][0]}
        if isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
            arrays.append(np.asarray(value))
            node = {"$array": f"{len(arrays) - 1}.npy"}
        else:
            try:
                kind = _kind_of(value)
                parts = kind.parts(value)
            except TypeError:
                if outside is None:
                    raise
                outside.append(value.value if isinstance(value, Refused) else value)
                return {"$outside": len(outside) - 1}
            node = {"$kind": kind.name} | tree(parts)
        ended[id(value)] = len(ended), value
        return node

    text = json.dumps({"format": "jaxfa", "version": VERSION, "content": tree(result)})
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), text)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(file: IO[bytes], name: str, build: Callable[..., Any], outside: Sequence[Any] = ()) -> Any:
    """`build(kind, **fields)` makes each object. `name` is for messages."""
    ended: list[Any] = []

    def restored(node: Fields) -> Any:
        if "$again" in node:
            return ended[node["$again"]]
        if "$outside" in node:
            return outside[node["$outside"]]
        if "$kind" in node:
            ended.append(build(node.pop("$kind"), **node))
        elif "$array" in node:
            with archive.open(node["$array"]) as member:
                ended.append(np.lib.format.read_array(member, allow_pickle=False))
                member.read()  # The checksum is verified only at the member's end.
            ended[-1].flags.writeable = False
        else:
            return node
        return ended[-1]

    try:
        with zipfile.ZipFile(file) as archive:
            header: Mapping[str, Any] = json.loads(text := archive.read(_HEADER))
            if header["format"] != "jaxfa":
                raise KeyError("format")
            if header["version"] <= VERSION:
                content = json.loads(text, object_hook=restored)["content"]
                return build(f"1.{header['kind']}", **content) if header["version"] < 2 else content
    except (*_DAMAGE, *_NONSENSE) as error:
        raise ValueError(
            f"{name} is damaged, or is not a file that jaxfa saved: {error}"
        ) from error
    raise ValueError(
        f"{name} has format version {header['version']}, and this jaxfa reads up to {VERSION}. "
        "Upgrade jaxfa to open it."
    )


def _save(path: PathLike, result: Any) -> None:
    """Whatever happens, `path` holds either its old contents or all of the new."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {os.fspath(path)!r}: its folder does not exist.")
    if target.exists() and not target.is_file():  # The rename would replace a device or a pipe.
        raise FileExistsError(f"Cannot save to {os.fspath(path)!r}: it is not an ordinary file.")
    draft = target.with_name(f".jaxfa-{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.is_file():
                draft.chmod(target.stat().st_mode)
            write(file, result)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


class Saved:
    """Gives a result `save`, and pickles it in the format: `class Test(Saved, kind="test")`."""

    # The function that a pickle calls. `_loading` sets it, since it knows every package.
    _unpickle: ClassVar[Callable[..., Any]]

    def __init_subclass__(cls, kind: str = "", **others: Any) -> None:
        super().__init_subclass__(**others)
        if kind:
            declare(kind, cls)

    def save(self: Any, path: PathLike) -> None:
        """Write the result, with any data that it holds, to one file that `jaxfa.load` opens.

        Args:
            path: A file that is there is replaced in one step.

        Example:
            >>> jaxfa.fit(jaxfa.datasets.exam_marks(), 2).save("marks.jaxfa")
            >>> jaxfa.load("marks.jaxfa").n_factors
            2
        """
        _save(path, self)

    def __reduce__(self: Any) -> tuple[Any, ...]:
        outside: list[Any] = []
        write(buffer := io.BytesIO(), self, outside)
        return Saved._unpickle, (buffer.getvalue(), outside)
