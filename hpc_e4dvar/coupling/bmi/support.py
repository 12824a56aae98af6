"""What a model's abilities allow of an experiment, as refusals and as an account."""

from collections.abc import Sequence

from hpc_e4dvar.coupling.bmi.trial import Abilities
from hpc_e4dvar.coupling.runs import Needs
from hpc_e4dvar.errors import InputError

_REPLAY = "replay from step 0, which takes longer as the experiment goes on"


def require(needs: Needs, able: Abilities, in_text: Sequence[str]) -> None:
    """Refuse `needs` that cannot be met. The estimated parameters `in_text` are placeholders."""
    if name := next((name for name in in_text if name in needs.varied), None):
        raise InputError(
            f"parameters.time_scale.{name}: the model reads the placeholder {{{name}}} only when "
            f"it starts, so it cannot vary in time. Say in fields.{name}.path where the live "
            "model keeps the number, or use model.factors."
        )
    key = "" if able.pickles else needs.returns * (not able.copies) or needs.replaces or needs.saves
    if (key := "parameters.estimate" if in_text else key) and not able.repeats:
        fix = "Set it to 0" if key == needs.saves else "Do without it"
        raise InputError(
            f"{key}: this needs the model to be run again from its start, but it then gives "
            f"other values. {fix}, or seed the model's random numbers."
        )


def warnings(able: Abilities) -> list[str]:
    """What the user should know of the model, whatever the experiment."""
    if not able.repeats:
        return [
            "The model gives other values each time it is run, so results cannot be repeated. "
            "If it draws random numbers, seed them."
        ]
    return [
        "The model's instances share something within a process, so each run has been given its "
        "own. Set model.isolate = true to say so."
    ] * able.shares


def account(needs: Needs, able: Abilities, in_text: Sequence[str], isolated: bool) -> list[str]:
    """Sentences on where the runs live, and on how their hidden state is kept."""
    where = "a process of its own" if isolated else "its rank's process"
    why = ", since instances in one process did not repeat their results" * able.shares
    lines = [
        f"Each run is a live instance in {where}{why}, so a window takes no launches. The "
        "instance carries all that is not analysed."
    ]
    ways = "pickling" if able.pickles else "copying" if able.copies else _REPLAY
    stores = "pickling" if able.pickles else _REPLAY
    for key, what in (
        (needs.returns, f"it goes back by {ways}"),
        (needs.saves, f"it is resumed by {stores}"),
        (needs.replaces, f"a dropped member takes over another's hidden state by {stores}"),
    ):
        lines += [f"For {key}, {what}."] * bool(key)
    if in_text:
        lines.append(f"Each new value of {', '.join(in_text)} is taken up by {_REPLAY}.")
    if able.repeats and (in_text or not able.pickles):
        lines.append(
            "For replay, each run keeps all values that it was given, so its record grows."
        )
    return lines
