"""What an external program's set-up can do for an experiment, in words."""

from collections.abc import Collection, Sequence

from hpc_e4dvar.coupling.external.names import captures
from hpc_e4dvar.coupling.external.program import Program
from hpc_e4dvar.coupling.runs import Needs
from hpc_e4dvar.errors import InputError


def refuse(program: Program, needs: Needs) -> None:
    """Raise, with the reason, for any of `needs` that `program` cannot meet."""
    if needs.interrupts and program.history:
        setting = "history = true" if program.restarts else "restart = false"
        raise InputError(
            f"{needs.interrupts}: this changes the runs after every step, and with model.{setting} "
            "one launch takes a whole window. Remove one of the two keys."
        )
    if needs.overlaps and program.fixed_length and program.carry.pairs:
        raise InputError(
            f"{needs.overlaps}: the carried files are needed within a window, and the program "
            "cannot be told to stop there. Give it {steps}, or remove the key."
        )
    if needs.varies and not program.restarts:
        raise InputError(
            f"{needs.varies}: with model.restart = false, a parameter has one value from step 0 "
            "on, so it cannot vary in time. Remove one of the two keys."
        )
    if needs.continues and program.state and not program.restarts:
        raise InputError(
            f"{needs.continues}: with model.restart = false, every launch starts from step 0, so "
            "a later window cannot start from the analysis of model.variables. Use one window, "
            "with method.iterations, or list them in model.diagnostics."
        )


def refuse_idle_copies(program: Program, others: Collection[str]) -> None:
    """Raise if a pattern in `copy` matches neither a template's file nor one of the `others`."""
    for pattern in program.copied:
        if all(captures(pattern, name) is None for name in (*program.template.files, *others)):
            raise program.template.lacks("model.copy", pattern)


def account(program: Program, needs: Needs, stops: Sequence[int]) -> list[str]:
    """What is carried, and the launches of a window with these `stops`, its start included."""
    pairs = ", ".join(a if a == b else f"{a} as {b}" for a, b in program.carry.pairs.items())
    kept = "Nothing is carried: only the variables pass from one launch to the next."
    if pairs:
        kept = f"Each run carries its own {pairs} from one launch to the next."
    if not program.restarts:
        kept = "Nothing is carried: every launch starts from step 0."
    count, why = len(set(stops)) - 1, "since it stops wherever its state is needed"
    if program.history:
        count, why = 1, "whose outputs hold the steps"
        if pairs and needs.overlaps:
            count, why = 2, "since the next window starts within it"
    each = " in each iteration" * (needs.returns == "method.iterations")
    launches = f"{count} launch{'es' * (count != 1)}"
    return [kept, f"A window takes {launches} for each run{each}, {why}."]
