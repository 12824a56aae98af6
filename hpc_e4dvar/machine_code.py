"""Calling a numba kernel from a process that never imports numba.

That import is a third of a rank's start-up, which adds up where many ranks share a core. So the
first process to need a kernel compiles it as a C function and stores the object code. The others
link that with llvmlite alone.
"""

import ctypes
import hashlib
import os
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

_SYMBOL = "entry"
#: Compiled code lives only as long as what holds it.
_holders: list[object] = []


def c_function(
    sources: Sequence[Path], compile_cfunc: Callable[[], Any], *types: Any
) -> Callable[..., None]:
    """The numba cfunc that `compile_cfunc` makes from `sources`. It takes these ctypes `types`."""
    machine, target = _machine()
    key = hashlib.sha256(target.encode() + b"".join(path.read_bytes() for path in sources))
    name = f"{sources[0].stem}-{key.hexdigest()[:24]}.o"
    paths = [folder / name for folder in _folders(sources[0])]
    prototype = ctypes.CFUNCTYPE(None, *types)
    if (code := next(filter(None, map(_read, paths)), None)) is None:
        cfunc = compile_cfunc()
        if (code := _object_code(cfunc, machine)) is None:
            _holders.append(cfunc)
            return prototype(cfunc.address)
        for path in paths:
            if _write(path, code):
                break
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _holders.append(engine)
    return prototype(engine.get_function_address(_SYMBOL))


def _machine() -> tuple[Any, str]:
    """This processor as numba's own compiler targets it, and a text that tells it from others."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, cpu, features = llvm.get_process_triple(), llvm.get_host_cpu_name(), ""
    with suppress(RuntimeError):  # some platforms do not tell
        features = llvm.get_host_cpu_features().flatten()
    target = llvm.Target.from_triple(triple)
    reloc = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    machine = target.create_target_machine(cpu, features, opt=3, reloc=reloc, jit=True)
    return machine, f"{llvmlite.__version__} {triple} {cpu} {features}"


def _object_code(cfunc: Any, machine: Any) -> bytes | None:
    """None if the function calls anything outside itself, such as numba's runtime."""
    module = llvm.parse_assembly(cfunc.inspect_llvm())
    for value in (*module.functions, *module.global_variables):
        if value.name == cfunc.native_name:
            value.name = _SYMBOL
        elif not value.is_declaration:
            value.linkage = "internal"
    passes = llvm.create_new_module_pass_manager()
    passes.add_ipsccp_pass()  # shows that nothing is raised, so the handlers can go
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    outside = [v.name for v in (*module.functions, *module.global_variables) if v.is_declaration]
    return machine.emit_object(module) if all(n.startswith("llvm.") for n in outside) else None


def _folders(source: Path) -> list[Path]:
    """Where numba would keep its own cache, in the same order."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    return [source.parent / "__pycache__", Path(home) / "hpc_e4dvar"]


def _read(path: Path) -> bytes | None:
    """The code in `path`, if it matches the SHA-256 that it starts with."""
    with suppress(OSError):
        data = path.read_bytes()
        if data[:32] == hashlib.sha256(data[32:]).digest():
            return data[32:]
    return None


def _write(path: Path, code: bytes) -> bool:
    """Store `code` under a temporary name first, since jobs share the folder."""
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder) / path.name
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(path)
        return True
    return False
