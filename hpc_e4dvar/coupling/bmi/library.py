"""A shared library, with the methods of a Python BMI object.

It has the struct of the C specification (bmi.h of BMI 2.0), which a function fills, or else
functions of the same names. Those take the handle that this function gives, as in NextGen's
binding of Fortran, or without it act on global state, as in XMI.
"""

import ctypes
from collections.abc import Callable, Mapping
from contextlib import suppress
from ctypes import byref, c_double, c_int, c_void_p
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.coupling.bmi.access import ask, native_type
from hpc_e4dvar.errors import ModelFailure

REGISTER = "register_bmi"
_LONGEST_TEXT = 4096
#: The members of `struct Bmi`, in order.
_MEMBERS = """data initialize update update_until finalize get_component_name get_input_item_count
get_output_item_count get_input_var_names get_output_var_names get_var_grid get_var_type
get_var_units get_var_itemsize get_var_nbytes get_var_location get_current_time get_start_time
get_end_time get_time_units get_time_step get_value get_value_ptr get_value_at_indices set_value
set_value_at_indices get_grid_rank get_grid_size get_grid_type get_grid_shape get_grid_spacing
get_grid_origin get_grid_x get_grid_y get_grid_z get_grid_node_count get_grid_edge_count
get_grid_face_count get_grid_edge_nodes get_grid_face_edges get_grid_face_nodes
get_grid_nodes_per_face""".split()  # noqa: SIM905
_TYPED = {"f8": "_double", "f4": "_float"}
_TEXTS = ("_type", "_units", "_location")
_WHOLE_NUMBERS = ("_grid", "_itemsize", "_nbytes", "_rank", "_size", "_count")


def load(path: Path) -> ctypes.CDLL:
    """The library at `path`."""
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise ModelFailure(f"model.library does not load: {error}.") from None


class Library:
    """The model in `code`, whose function `register` gives its struct or handle, if it has one.

    `sizes` serves where it has no way to say how many values a variable holds.
    """

    def __init__(self, code: ctypes.CDLL, register: str, sizes: Mapping[str, int]) -> None:
        self._code, self._sizes = code, sizes
        #: What comes before each function's own arguments.
        self._self: list[Any] = []
        #: The functions by name, the variables' types, and the memory of those that show it.
        self._functions: dict[str, Any] = {}
        self._types: dict[str, np.dtype] = {}
        self._views: dict[str, tuple[Callable[[], bool], np.ndarray]] = {}
        self._copied: set[str] = set()
        if hasattr(code, register):
            struct = (c_void_p * (2 * len(_MEMBERS)))()  # some add members of their own
            code[register](struct)  # a handle takes only the first
            self._self, members = [struct], zip(_MEMBERS[1:], struct[1:], strict=False)
            self._functions = {name: ctypes.CFUNCTYPE(c_int)(at) for name, at in members if at}
        elif register != REGISTER:
            raise ModelFailure(f"model.register names {register}(), which model.library lacks.")
        self._exports = not self._functions
        if not (self._function("initialize") and self._function("update")):
            raise ModelFailure(
                f"model.library has neither {register}(), nor initialize() and update(). Name the "
                "function that fills its Bmi struct in model.register."
            )
        self._in_parts, self._begun = bool(self._function("prepare_time_step")), False

    def _function(self, name: str) -> Any:
        if name not in self._functions:
            self._functions[name] = getattr(self._code, name, None) if self._exports else None
        return self._functions[name]

    def call(self, name: str, *arguments: Any) -> None:
        """Call a function, and raise unless it succeeds."""
        if (function := self._functions.get(name) or self._function(name)) is None:
            raise NotImplementedError(f"the library has no {name}()")
        given = [*self._self, *map(self._argument, arguments)] if arguments else self._self
        if status := function(*given):
            text = ctypes.create_string_buffer(_LONGEST_TEXT)
            ask(self._code, "get_last_bmi_error", text)
            why = f": {text.value.decode(errors='replace').strip()}" if text.value else ""
            raise ModelFailure(f"{name}() returned status {status}{why}")

    def _argument(self, value: Any) -> Any:
        if isinstance(value, str):
            return value.encode()
        return byref(c_int(value)) if self._exports and isinstance(value, int) else value

    def __getattr__(self, name: str) -> Any:
        if name not in _MEMBERS or name == "get_value":  # get_value_ptr() falls back by itself
            raise AttributeError(name)
        return partial(self._answer if name.startswith("get_") else self.call, name)

    def _answer(self, name: str, *arguments: Any) -> Any:
        """What a function leaves in its last argument."""
        if arguments and isinstance(array := arguments[-1], np.ndarray):
            self.call(name, *arguments[:-1], c_void_p(array.ctypes.data))
            return array
        if name.endswith("_names"):
            count = self._answer(name.replace("var_names", "item_count"))
            if not self._self:  # XMI packs them in a way of its own
                raise NotImplementedError(name)
            texts = [ctypes.create_string_buffer(_LONGEST_TEXT) for _ in range(count)]
            self.call(name, (c_void_p * count)(*map(ctypes.addressof, texts)))
            return [text.value.decode(errors="replace") for text in texts]
        if name.endswith(_TEXTS):
            text = ctypes.create_string_buffer(_LONGEST_TEXT)
            self.call(name, *arguments, text)
            return text.value.decode(errors="replace").strip()
        number = c_int() if name.endswith(_WHOLE_NUMBERS) else c_double()
        self.call(name, *arguments, byref(number))
        return number.value

    def _type(self, path: str) -> np.dtype:
        """A variable's type, which is double unless the library says otherwise."""
        if path not in self._types:
            kind = np.dtype(float)
            if self._function("get_var_type"):
                kind = native_type(self._answer("get_var_type", path))
            each = ask(self, "get_var_itemsize", path)  # "real" may have been compiled as double
            fits = kind.kind == "f" and each in (4, 8)
            self._types[path] = np.dtype(f"f{each}") if fits else kind
        return self._types[path]

    def _typed(self, name: str, path: str) -> str:
        """The function `name`, or its form for the type of `path`, as Fortran has them."""
        return name if self._function(name) else name + _TYPED.get(self._type(path).str[1:], "_int")

    def _length(self, path: str) -> int:
        """A variable's length in bytes."""
        if self._function("get_var_nbytes"):
            self.call("get_var_nbytes", path, byref(length := c_int()))
            return length.value
        size = self._sizes.get(path)
        if not size and self._function("get_var_shape"):
            shape = np.ones(self._answer("get_var_rank", path), np.intc)
            size = int(self._answer("get_var_shape", path, shape).prod())
        if not size:
            raise ModelFailure("neither get_var_nbytes() nor a `shape` in [fields] gives its size")
        return size * self._type(path).itemsize

    def _pointer(self, path: str) -> np.ndarray | None:
        """A variable's own memory, if the library shows it."""
        if (view := self._views.get(path)) and view[0]():
            return view[1]
        if path in self._copied:
            return None
        length, address = self._length(path), c_void_p()
        try:
            self.call(self._typed("get_value_ptr", path), path, byref(address))
        except (NotImplementedError, ModelFailure):
            if self._in_parts:  # XMI's get_value and set_value take other arguments than BMI's
                raise
            self._copied.add(path)
            return None
        if not address.value:
            raise ModelFailure("it has no memory yet")
        memory = memoryview((ctypes.c_char * length).from_address(address.value))
        values = np.frombuffer(memory, self._type(path))
        self._views[path] = self._watcher(path, address.value, length), values
        return values

    def _watcher(self, path: str, at: int, length: int) -> Callable[[], bool]:
        """A quick test, to be made at every step, that a variable has not moved or grown."""
        locate = self._function(self._typed("get_value_ptr", path))
        measure, name = self._function("get_var_nbytes"), (*self._self, path.encode())
        if not measure and self._function("get_var_shape"):
            return lambda: False
        address, count = c_void_p(), c_int(length)
        where, how_long = (*name, byref(address)), (*name, byref(count))

        def unmoved() -> bool:
            failed = locate(*where) or (measure and measure(*how_long))
            return not failed and address.value == at and count.value == length

        return unmoved

    def get_value_ptr(self, path: str) -> np.ndarray:
        """A variable's own memory, or else a copy."""
        if (values := self._pointer(path)) is None:
            values = np.zeros(self._length(path) // self._type(path).itemsize, self._type(path))
            self.call(self._typed("get_value", path), path, c_void_p(values.ctypes.data))
        return values

    def set_value(self, path: str, values: np.ndarray) -> None:
        """Many libraries set only their inputs, and share the rest through pointers."""
        own = None if self._self else self._pointer(path)
        if own is None:
            kind = self._type(path)
            with suppress(NotImplementedError, ModelFailure):  # an input need not be readable
                if values.shape != (size := self._length(path) // kind.itemsize,):
                    values = np.broadcast_to(values, size)
            given = np.ascontiguousarray(values, kind)
            try:
                self.call(self._typed("set_value", path), path, c_void_p(given.ctypes.data))
                return
            except (NotImplementedError, ModelFailure):
                if (own := self._pointer(path)) is None:
                    raise
        own[:] = values

    def begin_step(self) -> None:
        """Let an XMI model read its inputs for the step, so that they can then be changed."""
        if self._in_parts and not self._begun:
            self._begun = True
            self.call("prepare_time_step", byref(c_double(ask(self, "get_time_step") or 0.0)))

    def update(self) -> None:
        """Finish the step that was begun."""
        if self._in_parts:
            self._begun = False
            self.call("do_time_step")
        self.call("finalize_time_step" if self._in_parts else "update")
