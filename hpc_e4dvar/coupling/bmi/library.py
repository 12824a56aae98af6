"""A shared library, with the methods of a Python BMI object.

It has either the struct of the C specification (bmi.h of BMI 2.0), which a function fills, or
functions of the same names that act on global state, as in XMI.
"""

import ctypes
from ctypes import byref, c_double, c_int, c_void_p
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_e4dvar.coupling.bmi.access import ask, native_type
from hpc_e4dvar.errors import ModelFailure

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
_TEXTS = ("_type", "_units", "_location")
_WHOLE_NUMBERS = ("_grid", "_itemsize", "_nbytes", "_rank", "_size", "_count")


def load(path: Path) -> ctypes.CDLL:
    """The library at `path`."""
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise ModelFailure(f"model.library does not load: {error}.") from None


class Library:
    """The model in `code`, whose function `register` fills the struct, if it has one."""

    def __init__(self, code: ctypes.CDLL, register: str) -> None:
        self._code, self._struct = code, None
        if hasattr(code, register):
            self._struct = (c_void_p * (2 * len(_MEMBERS)))()  # some add members of their own
            code[register](self._struct)
        elif not (hasattr(code, "initialize") and hasattr(code, "update")):
            raise ModelFailure(
                f"model.library has neither {register}(), nor initialize() and update(). Name the "
                "function that fills its Bmi struct in model.register."
            )

    def call(self, name: str, *arguments: Any) -> None:
        """Call a function, and raise unless it succeeds."""
        given = [own.encode() if isinstance(own, str) else own for own in arguments]
        if self._struct is None and hasattr(self._code, name):
            function = getattr(self._code, name)
            status = function(*(byref(c_int(n)) if isinstance(n, int) else n for n in given))
        elif self._struct is not None and (address := self._struct[_MEMBERS.index(name)]):
            status = ctypes.CFUNCTYPE(c_int)(address)(self._struct, *given)
        else:
            raise NotImplementedError(f"the library has no {name}()")
        if status:
            text = ctypes.create_string_buffer(_LONGEST_TEXT)
            ask(self._code, "get_last_bmi_error", text)
            why = f": {text.value.decode(errors='replace').strip()}" if text.value else ""
            raise ModelFailure(f"{name}() returned status {status}{why}")

    def __getattr__(self, name: str) -> Any:
        if name not in _MEMBERS:
            raise AttributeError(name)
        return partial(self._answer if name.startswith("get_") else self.call, name)

    def _answer(self, name: str, *arguments: Any) -> Any:
        """What a function leaves in its last argument."""
        if arguments and isinstance(array := arguments[-1], np.ndarray):
            self.call(name, *arguments[:-1], c_void_p(array.ctypes.data))
            return array
        if name.endswith("_names"):
            count = self._answer(name.replace("var_names", "item_count"))
            if self._struct is None:  # XMI packs them in a way of its own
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

    def _layout(self, path: str) -> tuple[int, np.dtype]:
        """A variable's length in bytes, and its type."""
        return self._answer("get_var_nbytes", path), native_type(self._answer("get_var_type", path))

    def get_value_ptr(self, path: str) -> np.ndarray:
        """A variable's own memory. A struct without a pointer to it gives a copy."""
        (length, kind), address = self._layout(path), c_void_p()
        name = "get_value_ptr"
        if self._struct is None and not hasattr(self._code, name):
            name += {"f8": "_double", "f4": "_float"}.get(kind.str[1:], "_int")
        try:
            self.call(name, path, byref(address))
        except (NotImplementedError, ModelFailure):
            if self._struct is None:
                raise
        if not address.value and self._struct is not None:
            values = np.empty(length // kind.itemsize, kind)
            return np.asarray(self._answer("get_value", path, values))
        if not address.value:
            raise ModelFailure("it has no memory yet")
        return np.frombuffer(memoryview((ctypes.c_char * length).from_address(address.value)), kind)

    def set_value(self, path: str, values: np.ndarray) -> None:
        """XMI's own set_value differs from library to library, so its pointers are used."""
        if self._struct is None:
            self.get_value_ptr(path)[:] = values
        else:
            given = np.ascontiguousarray(values, self._layout(path)[1])
            self.call("set_value", path, c_void_p(given.ctypes.data))

    def begin_step(self) -> None:
        """Let an XMI model read its inputs for the step, so that they can then be changed."""
        if self._in_parts:
            self.call("prepare_time_step", byref(c_double(ask(self, "get_time_step") or 0.0)))

    def update(self) -> None:
        """Finish the step that was begun."""
        for name in ("do_time_step", "finalize_time_step") if self._in_parts else ("update",):
            self.call(name)

    @property
    def _in_parts(self) -> bool:
        return self._struct is None and hasattr(self._code, "prepare_time_step")
