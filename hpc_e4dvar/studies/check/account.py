"""A plain account of what a run would do with its model."""

from collections.abc import Iterable, Iterator, Sequence

from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.coupling.runs import Needs
from hpc_e4dvar.grid.variables import Variable


def account(model: Model, needs: Needs, stops: Sequence[int]) -> Iterator[tuple[str, str]]:
    """Headings with their sentences. A window's forecast has `stops`, its start included."""
    own = model.grid.variables.values()
    for heading, variables in (
        ("analysed", [v for v in own if not v.diagnostic]),
        ("estimated", [model.augmented.variables[name] for name in model.parameters]),
        ("diagnostics", [v for v in own if v.diagnostic]),
    ):
        if variables:
            yield heading, _listed(variables)
    if told := model.coupling.account(needs, stops) if model.coupling else []:
        yield from (("runs", sentence) for sentence in told)
    elif not (model.coupling and model.coupling.remembers):
        count = len(stops) - 1
        yield "runs", "nothing else is carried from one advance to the next"
        yield "runs", f"a window takes {count:,} advance{'s' * (count != 1)} of each run"


def _listed(variables: Iterable[Variable]) -> str:
    return ", ".join(f"{v.name} ({v.size:,} value{'s' * (v.size != 1)})" for v in variables)
