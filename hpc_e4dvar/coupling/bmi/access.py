"""Reading and writing a BMI object's variables, through whichever methods it has."""

import re
from collections.abc import Mapping, MutableMapping
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np

from hpc_e4dvar.errors import ModelFailure, locate_cause, suggest

#: How C and Fortran name the types. NumPy knows the rest.
_C_TYPES = {"float": "f4", "real": "f4", "int": "i4", "integer": "i4", "logical": "i4"}
_SIZED = re.compile(r"(real|integer)(?: ?\* ?|\((?=[48]\))| ?\(kind ?= ?)([48])\b")


def ask(bmi: Any, method: str, *arguments: Any) -> Any:
    """The answer of an optional method, or None if it is absent or raises."""
    try:
        return getattr(bmi, method)(*arguments)
    except Exception:
        return None


def native_type(name: str) -> np.dtype:
    """The type that a compiled model calls `name`, which may go on, as in "DOUBLE (24)"."""
    text = " ".join(name.lower().split())
    if sized := _SIZED.match(text):
        return np.dtype(_C_TYPES[sized[1]][0] + sized[2])
    word = text.partition(" ")[0]
    with suppress(TypeError, ValueError, SyntaxError):
        if (kind := np.dtype(_C_TYPES.get(word, word))).kind in "fiub":
            return kind
    raise ModelFailure(
        f"get_var_type() gives '{name}', which is not a known type of number, such as double, "
        "float, int or real*4"
    )


def _member(owner: Any, name: str) -> Any:
    if isinstance(owner, Mapping) or (hasattr(owner, "columns") and name in owner.columns):
        return owner[name]
    return getattr(owner, name)


class Access:
    """The variables of one model's objects, by path. `sizes` serves those that state none.

    A path that starts with a dot is no BMI name, but leads through a Python object's attributes.
    """

    def __init__(self, sizes: Mapping[str, int]) -> None:
        self._sizes = sizes
        #: An empty array for each variable that has no pointer.
        self._blanks: dict[str, np.ndarray] = {}
        self._layouts: dict[str, tuple[tuple[int, ...], np.dtype]] = {}

    def get(self, bmi: Any, path: str) -> np.ndarray:
        """The values, in the model's own shape and type. They may be its own memory."""
        try:
            values = np.asarray(self._find(bmi, path))
        except Exception as error:
            lists = (ask(bmi, f"get_{side}_var_names") for side in ("input", "output"))
            names = {name for found in lists if found is not None for name in found}
            hint = f" {suggest(path, names)}" if 0 < len(names) < 50 and path not in names else ""
            raise ModelFailure(f"'{path}' cannot be read: {locate_cause(error)}.{hint}") from error
        if values.dtype.kind not in "fiub":
            raise ModelFailure(f"'{path}' does not hold numbers.")
        self._layouts[path] = values.shape or (1,), values.dtype
        return values

    def offered(self, bmi: Any) -> tuple[list[str], list[str]]:
        """The inputs and outputs. With no lists, outputs are the object's own names that work."""
        lists = (ask(bmi, f"get_{side}_var_names") for side in ("input", "output"))
        inputs, outputs = ([] if own is None else [*map(str, own)] for own in lists)
        attributes = {} if inputs or outputs else getattr(bmi, "__dict__", {})
        for table in (*(own for own in attributes.values() if isinstance(own, dict)), attributes):
            for name in [own for own in table if isinstance(own, str) and own[:1] != "_"]:
                with suppress(ModelFailure):
                    self.get(bmi, name)
                    outputs += [name] * (name not in outputs)
        return inputs, outputs

    def _find(self, bmi: Any, path: str) -> Any:
        if path[0] == ".":
            return reduce(_member, path[1:].split("."), bmi)
        if path not in self._blanks:
            try:
                if (found := bmi.get_value_ptr(path)) is not None:
                    return found
            except Exception:
                if not hasattr(bmi, "get_value"):
                    raise
            self._blanks[path] = self._blank(bmi, path)
        values = self._blanks[path].copy()
        answer = bmi.get_value(path, values)
        return answer if isinstance(answer, np.ndarray | float) else values

    def _blank(self, bmi: Any, path: str) -> np.ndarray:
        kind = np.dtype(float)
        with suppress(Exception):
            kind = np.dtype(bmi.get_var_type(path))
        each = ask(bmi, "get_var_itemsize", path) or kind.itemsize
        kind = np.dtype(f"{kind.kind}{each}") if kind.kind in "fiu" else kind
        size = (
            self._sizes.get(path)
            or (ask(bmi, "get_var_nbytes", path) or 0) // each
            or ask(bmi, "get_grid_size", ask(bmi, "get_var_grid", path))
        )
        if not size:
            raise ModelFailure(
                "get_value_ptr() does not give it, and neither get_var_nbytes() nor a `shape` in "
                "[fields] gives its size"
            )
        return np.full(size, np.nan if kind.kind == "f" else 0, kind)

    def set(self, bmi: Any, path: str, values: np.ndarray) -> None:
        """Give the model a copy of flat `values`. A single number stands for all."""
        if path not in self._layouts:
            self._layouts[path] = values.shape, values.dtype
            with suppress(ModelFailure):  # an input need not be readable
                self.get(bmi, path)
        shape, kind = self._layouts[path]
        if kind.kind != "f" and (values.astype(kind) != values).any():
            if path[0] != "." or isinstance(self._find(bmi, path), np.ndarray):
                raise ModelFailure(f"'{path}' holds whole numbers, so cannot take its new values.")
            kind = np.dtype(float)  # a Python number that only happened to be written as 1
        if values.shape == shape:
            given = values.astype(kind)
        else:
            given = np.empty(shape, kind)
            given.reshape(-1)[:] = values
        if path[0] == ".":
            _set_attribute(bmi, path, given)
            return
        try:
            bmi.set_value(path, given)
        except ValueError:
            if given.ndim == 1:
                raise
            bmi.set_value(path, given.reshape(-1))
        except (NotImplementedError, AttributeError, KeyError):
            # Many models set only their inputs, and share the rest through pointers.
            if not isinstance(own := ask(bmi, "get_value_ptr", path), np.ndarray):
                raise
            own[...] = given.reshape(own.shape)


def _set_attribute(bmi: Any, path: str, values: np.ndarray) -> None:
    *above, name = path[1:].split(".")
    owner = reduce(_member, above, bmi)
    if isinstance(old := _member(owner, name), np.ndarray):
        old[...] = values.reshape(old.shape)
    elif isinstance(old, list):
        old[:] = values.tolist()
    elif hasattr(old, "iloc") and not hasattr(owner, "columns"):
        old.iloc[:] = values
    elif isinstance(owner, MutableMapping) or hasattr(owner, "columns"):
        owner[name] = values if np.ndim(old) else values.item()
    else:
        setattr(owner, name, values if np.ndim(old) else values.item())
