"""What a BMI model says of itself. It runs in a process of its own, in a copy of the template."""

import re
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

from hpc_e4dvar.coupling.bmi.clock import Timing
from hpc_e4dvar.coupling.bmi.habitat import Habitat, Live
from hpc_e4dvar.coupling.bmi.instance import Recipe
from hpc_e4dvar.errors import ModelFailure
from hpc_e4dvar.grid.variables import Variable
from hpc_e4dvar.studies.start.classes import MODFLOW_FILE
from hpc_e4dvar.studies.start.sections import MOST_SHOWN, plain_names

#: For each call of the model.
SECONDS = 60.0
_UNKNOWNS = {"GWF": "head", "GWT": "concentration", "GWE": "temperature"}


@dataclass
class Offer:
    """A model's `inputs` and `outputs` by path, with the `variables` that could be read.

    Some of those are `whole` numbers. Of the others, `unread` says why.
    """

    inputs: list[str]
    outputs: list[str]
    #: Better names than their paths give.
    names: dict[str, str] = field(default_factory=dict)
    variables: dict[str, Variable] = field(default_factory=dict)
    whole: set[str] = field(default_factory=set)
    unread: dict[str, str] = field(default_factory=dict)
    #: Or why its first step failed.
    timing: Timing | str = ""


def probe(source: str | Path, template: Path | None, config: str | None) -> Offer:
    """Initialise the class or library `source`, and take one step. May raise ModelFailure."""
    recipe = Recipe(source, config, "register_bmi", {})
    with closing(Habitat(recipe, template, [], {}, None, SECONDS)) as habitat:
        habitat.isolated = True
        with habitat.trial() as live:
            offer = Offer(*live.do("offered"))
            if isinstance(source, Path) and not offer.outputs:
                offer = _of_modflow(live.folder / MODFLOW_FILE) or offer
            _describe(live, offer)
            try:
                offer.timing = live.do("first_step")
                _describe(live, offer)  # some outputs have no values until now
            except ModelFailure as cause:
                offer.timing = str(cause)
            return offer


def _describe(live: Live, offer: Offer) -> None:
    paths = list(dict.fromkeys([*offer.outputs, *offer.inputs]))
    for path, name in list((plain_names(paths) | offer.names).items())[:MOST_SHOWN]:
        if path not in offer.variables:
            try:
                offer.variables[path], _, is_real = live.do("describe", name, path)
                offer.whole |= set() if is_real else {path}
                offer.unread.pop(path, None)
            except ModelFailure as cause:
                offer.unread[path] = str(cause)


def _of_modflow(path: Path) -> Offer | None:
    """Its memory has thousands of names. These are each model's unknown, and its conductivity."""
    with suppress(OSError):
        entry = r"""(?im)^\s*(gw[fte])6\s+(?:'.+?'|".+?"|\S+)\s+['"]?([^\s'"]+)"""
        found = re.findall(entry, path.read_text(errors="replace").upper())
        kinds = [kind for kind, _ in found]
        states = {
            f"{name}/X": _UNKNOWNS[kind] + f"_{name.lower()}" * (kinds.count(kind) > 1)
            for kind, name in found
        }
        conductivities = [f"{name}/NPF/K11" for kind, name in found if kind == "GWF"]
        return Offer([*states, *conductivities], list(states), states)
    return None
