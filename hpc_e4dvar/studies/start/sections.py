"""What every start says: its first lines, its lists of variables, and the later sections."""

import re
from collections.abc import Collection, Iterable, Sequence

from hpc_e4dvar.grid.variables import Axis, Variable
from hpc_e4dvar.studies.start.folder import Folder
from hpc_e4dvar.studies.start.page import Page, blank

#: Up to this many candidates are listed as variables. Among more, the user must choose.
MOST_CHOSEN = 8
#: The most that are described.
MOST_SHOWN = 80


def opening(page: Page, troubles: Iterable[str]) -> None:
    """How to use the file, and what could not be read for it."""
    page.note(
        'Replace each value that is marked "FILL IN", quotes and all, or delete its line where it '
        "does not apply. Then run `python -m hpc_e4dvar check` on this file."
    )
    for trouble in troubles:
        page.gap()
        page.note(trouble)
    page.table("model")


def plain_names(paths: Collection[str]) -> dict[str, str]:
    """By path, a name of its own that has no slash: its last part, if no other has that."""
    ends = [path.rpartition("/")[2] for path in paths]
    names: dict[str, str] = {}
    for path, end in zip(paths, ends, strict=True):
        name = re.sub(r"[^\w-]", "_", end if ends.count(end) == 1 else path)
        while name in names.values() or (name != path and name in paths):
            name += "_"
        names[path] = name
    return names


def summary(variable: Variable) -> str:
    """Its shape, units and positions, in a few words."""
    sizes = {axis.name: str(len(axis.points)) for axis in variable.axes}
    # An axis with no name of its own is called after its length.
    shape = ", ".join(
        size if size == name[1:] else f"{name} {size}" for name, size in sizes.items()
    )
    parts = [f"({shape})" if shape else "one number"]
    parts += [f"in {variable.units}"] * bool(variable.units)
    parts += [f'"{variable.long_name}"'] * bool(variable.long_name)
    if variable.longitude is not None:
        parts.append("placed by longitude and latitude")
    elif variable.x is not None:
        parts.append("placed by x and y")
    elif not is_placed(variable) and variable.size > 1:
        parts.append("no horizontal positions")
    return ", ".join([*parts, *(_span(axis) for axis in variable.axes if not axis.index)])


def is_placed(variable: Variable) -> bool:
    """Whether anything says where its values lie on the map."""
    level = [axis for axis in variable.axes if axis.kind not in ("vertical", "other")]
    given = variable.longitude is not None or variable.x is not None
    return given or any(not axis.index for axis in level)


def _span(axis: Axis) -> str:
    return f"{axis.name} from {axis.points[0]:g} to {axis.points[-1]:g} {axis.units}".strip()


def closing(page: Page, folder: Folder, variables: Sequence[Variable], parameter: str) -> None:
    """The sections after the model's. `parameter` says how this coupling is given one."""
    page.table("window")
    page.key("steps", 6, "the steps whose observations are analysed together")
    page.key("count", 10, "without it, windows go on to the model's end or the data's", off=True)

    page.table("ensemble")
    page.key("size", 20, "members, each a run of the model")
    page.key("correlation", 100, "the length of perturbations; in km on a sphere", off=True)
    page.table("ensemble", "spread")
    page.note("Each variable's standard deviation at step 0.")
    for own in (own for own in variables if not own.diagnostic):
        units = f", in {own.units}" * bool(own.units)
        page.key(own.name, blank(f"a number{units}"))
    if not variables:
        page.key("NAME", blank("a line such as temp = 0.5 for each variable"))

    page.table("localization", off=True)
    page.key("radius", 500, "an observation's reach; needed by few members on many cells", off=True)

    page.table("observations")
    page.note(
        "Tables with the columns time (or step), variable, value and error, and a place as lon and "
        "lat, or by the variable's axes. For a mean or a sum, start, end and statistic replace "
        "time. To try the coupling without data, put [twin] with error = 0.1 in place of this "
        "section, and set window.count."
    )
    tables = [own for own in folder.files if own.suffix.lower() in (".csv", ".tsv")]
    page.key("files", [blank("your observation files", map(folder.name, tables))])

    page.gap()
    page.note(f"Parameters can be estimated along with the variables. {parameter}")
    page.table("parameters", off=True)
    page.key("estimate", ["k"], off=True)
    page.key("spread", {"k": 0.5}, off=True)
    page.key("time_scale", {"k": 24}, "red noise with this memory in steps, as for rain", off=True)
    page.table("fields", "k", off=True)
    page.key("value", 1.0, "for a single number", off=True)
    page.key("transform", "log", "keeps it positive; the spread is then of its logarithm", off=True)
