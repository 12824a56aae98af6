"""A plain account of what a run would do with its model."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.coupling.roster import Roster
from hpc_e4dvar.coupling.runs import Needs
from hpc_e4dvar.grid.variables import Variable


def account(
    model: Model,
    roster: Roster,
    needs: Needs,
    windows: Sequence[Sequence[int]],
    time_scales: Mapping[str, float],
) -> Iterator[tuple[str, str]]:
    """Headings with their sentences. Each of some `windows` is its stops, its start included."""
    own = model.grid.variables.values()
    yield "analysed", _listed((v for v in own if not v.diagnostic), {}) or "no variable"
    for heading, variables in (
        ("estimated", [model.augmented.variables[name] for name in model.parameters]),
        ("diagnostics", [v for v in own if v.diagnostic]),
    ):
        if variables:
            yield heading, _listed(variables, time_scales)
    runs = [f"{roster.members:,} members"] * bool(roster.members)
    runs += [run.label for run in roster.runs[roster.members :]]
    yield "runs", f"{roster.total:,} in all: {', '.join(runs)}"
    most, fewest = (_of_runs(model, needs, pick(windows, key=len)) for pick in (max, min))
    yield from (("runs", sentence) for sentence in most)
    if most != fewest:
        yield "runs", f"That is the most. The fewest is {min(map(len, windows)) - 1:,}."


def _of_runs(model: Model, needs: Needs, stops: Sequence[int]) -> list[str]:
    coupling, count = model.coupling, len(stops) - 1
    told = coupling.account(needs, stops) if coupling else []
    if not (told or (coupling and coupling.remembers)):
        told = ["Nothing else is carried from one advance to the next."]
    if coupling and coupling.launches:
        return told
    advances = f"{count:,} advance{'s' * (count != 1)} of each run"
    each = " in each iteration" * (needs.returns == "method.iterations")
    return [*told, f"A window takes {advances}{each}, and no launches."]


def _listed(variables: Iterable[Variable], time_scales: Mapping[str, float]) -> str:
    def facts(own: Variable) -> Iterator[str]:
        yield f"{own.size:,} value{'s' * (own.size != 1)}"
        if own.transform and not own.diagnostic:
            yield f"as its {own.transform}"
        if own.name in time_scales:
            yield f"red noise over {time_scales[own.name]:g} steps"

    return ", ".join(f"{own.name} ({', '.join(facts(own))})" for own in variables)
