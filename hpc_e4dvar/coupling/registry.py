"""Finding a model's class by its name, and building it from configuration keys."""

import hashlib
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from keyword import iskeyword
from pathlib import Path
from types import ModuleType
from typing import Any, get_type_hints

from hpc_e4dvar.boundary.calls import Inside, arm
from hpc_e4dvar.coupling.runs import Coupling
from hpc_e4dvar.errors import Error, InputError, locate_cause, suggest
from hpc_e4dvar.parallel.launch import preset_jax
from hpc_e4dvar.parallel.world import World

MODELS = {
    "soil": "hpc_e4dvar.models.soil:Soil",
    "soil-grid": "hpc_e4dvar.models.soil:SoilGrid",
    "soil-station": "hpc_e4dvar.models.soil:SoilStation",
    "lorenz96": "hpc_e4dvar.models.lorenz96.model:Lorenz96",
    "shallow-water": "hpc_e4dvar.models.shallow_water:ShallowWater",
    "external": "hpc_e4dvar.coupling.external:External",
    "bmi": "hpc_e4dvar.coupling.bmi.model:Bmi",
    "soil-table": "hpc_e4dvar.models.soil:SoilTable",
}


def resolve_name(name: str, folder: Path) -> str:
    """`name`, with the path of a `file.py:Class` made absolute."""
    if name.strip().lower() in MODELS:
        return name.strip().lower()
    place, _, attribute = name.rpartition(":")
    if not (place and attribute):
        raise InputError(
            f"model.name: '{name}' is not a built-in model. {suggest(name, MODELS)} "
            'Name your own as "file.py:Class" or "package.module:Class".'
        )
    return resolve_code(name, folder, "model.name")


def resolve_code(name: str, folder: Path, key: str) -> str:
    """The same for the `name` of a user's class, which `key` gives."""
    place, _, attribute = name.rpartition(":")
    if not (place and attribute):
        raise InputError(f'{key}: write "file.py:Class" or "package.module:Class".')
    return f"{folder / Path(place).expanduser()}:{attribute}" if place.endswith(".py") else name


def find_class(name: str, key: str = "model.name") -> Callable[..., Any]:
    """What the resolved `name` refers to."""
    place, _, attribute = MODELS.get(name, name).rpartition(":")
    preset_jax()
    if not place.startswith("hpc_e4dvar.models."):
        arm()
    with Inside(f"the import for {key}"):
        try:
            module = (
                _load(Path(place), key) if place.endswith(".py") else importlib.import_module(place)
            )
            found = getattr(module, attribute, None)
        except Error:
            raise
        except (Exception, SystemExit) as error:
            raise InputError(f"{key}: {place} does not load: {locate_cause(error)}") from error
    if not callable(found):
        classes = [known for known, value in vars(module).items() if callable(value)]
        raise InputError(f"{key}: {place} has no '{attribute}'. {suggest(attribute, classes)}")
    return found


def _load(path: Path, key: str) -> ModuleType:
    if not path.is_file():
        raise InputError(f"{key}: there is no file {path}.")
    source = path.read_bytes()
    name = f"{path.stem}_{hashlib.sha256(bytes(path) + source).hexdigest()[:16]}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        if str(path.parent) not in sys.path:  # so that it can import the files beside it
            sys.path.append(str(path.parent))
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        try:
            # Compiled afresh, since cached bytecode misses an edit made within the same second.
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def resolve_arguments(
    name: str,
    given: Mapping[str, Any],
    section: str,
    base: Callable[[str], Path],
    *,
    partial: bool = False,
) -> dict[str, Any]:
    """`given`, checked against the constructor's signature and annotations.

    Paths are made absolute from `base(key)`. Unless `partial`, required arguments must be there
    and plain defaults are filled in, so that a stored configuration is complete.
    """
    constructor = find_class(name)
    try:
        signature = inspect.signature(constructor).parameters.values()
    except (TypeError, ValueError):
        return dict(given)
    named = {p.name: p for p in signature if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD)}
    if wants_fields(constructor):
        del named["fields"]
        named = {key.removesuffix("_"): p for key, p in named.items()}  # class_ is `class`
    hints: dict[str, Any] = {}
    with suppress(Exception):  # annotations may name things that exist only for type checkers
        hints = get_type_hints(
            constructor.__init__ if inspect.isclass(constructor) else constructor,
            include_extras=True,
        )
    result = {}
    for key, value in given.items():
        if key not in named and not any(p.kind is p.VAR_KEYWORD for p in signature):
            raise InputError(f"{section}.{key}: the model has no such key. {suggest(key, named)}")
        label = f"{section}.{key}"
        value = _checked(value, hints.get(named[key].name if key in named else key, Any), label)
        if wants_fields(constructor):
            value = constructor.resolve(key, value, base(label))  # type: ignore[attr-defined]
        result[key] = _absolute(value, base(label))
    for key, parameter in named.items():
        if key not in result and not partial:
            if parameter.default is parameter.empty and key != "comm":
                raise InputError(f"{section}.{key}: the model requires this key. Add it.")
            if type(parameter.default) in (bool, int, float, str) and key != "name":
                result[key] = parameter.default
    return result


def wants_fields(constructor: Any) -> bool:
    """Whether it is a coupling that is given `[fields]`, which is then no key of `[model]`."""
    return (
        inspect.isclass(constructor)
        and issubclass(constructor, Coupling)
        and constructor.takes_fields
    )


def _checked(value: Any, annotation: Any, label: str) -> Any:
    if annotation is Any:
        return value
    from pydantic import PydanticUserError, TypeAdapter, ValidationError

    from hpc_e4dvar.config.explain import explain

    try:
        return TypeAdapter(annotation).validate_python(value)
    except ValidationError as error:
        raise InputError(explain(error, annotation, value, label)) from None
    except PydanticUserError:  # an annotation that pydantic does not know, such as an array
        return value


def _absolute(value: Any, folder: Path) -> Any:
    if isinstance(value, list):
        return [_absolute(item, folder) for item in value]
    return folder / value.expanduser() if isinstance(value, Path) else value


def comm_of(constructor: Any) -> inspect.Parameter | None:
    """The constructor's argument for a communicator, if it has one."""
    try:
        found = inspect.signature(constructor).parameters.get("comm")
    except (TypeError, ValueError):
        return None
    return (
        found if found and found.kind in (found.KEYWORD_ONLY, found.POSITIONAL_OR_KEYWORD) else None
    )


def require_spanning(name: str, arguments: Mapping[str, Any]) -> None:
    """Refuse a model whose members cannot span ranks."""
    key = "parallel.ranks_per_member"
    if name in ("external", "bmi"):
        raise InputError(
            f"{key}: this is for Python models that take `comm`, and model.name is '{name}'. "
            "Remove the key."
        )
    if comm_of(find_class(name)) is None:
        raise InputError(
            f"{key}: the constructor of {name.rpartition(':')[2]} takes no `comm`, so its members "
            "cannot span ranks. Remove the key, or give the model `comm` and `rows`."
        )
    if "comm" in arguments:
        raise InputError(f"model.comm: with {key}, the driver gives the model this. Remove it.")


def _with_comm(name: str, arguments: Mapping[str, Any], team: World) -> Mapping[str, Any]:
    comm = comm_of(find_class(name))
    # Where MPI is loaded, a model that is left without might take all ranks for its own.
    if (
        not comm
        or "comm" in arguments
        or (comm.default is None and "mpi4py.MPI" not in sys.modules)
    ):
        return arguments
    return {**arguments, "comm": team.communicator()}


def build_model(name: str, arguments: Mapping[str, Any], team: World | None = None) -> Any:
    """An instance of the model, whose members span the ranks of `team`; by default this alone."""
    constructor, arguments = find_class(name), _with_comm(name, arguments, team or World())
    if wants_fields(constructor):
        arguments = {key + "_" * iskeyword(key): value for key, value in arguments.items()}
    with Inside("the model's constructor"):
        try:
            return constructor(**arguments)
        except (Error, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            raise InputError(f"model: {name} could not be built: {locate_cause(error)}") from error
