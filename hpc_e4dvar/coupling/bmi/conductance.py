"""What MODFLOW 6 derives from its inputs once, and so loses or leaves stale when they are set."""

import re
from collections.abc import Callable, Collection

import numpy as np

from hpc_e4dvar.errors import ModelFailure

#: MODFLOW's own array at an address.
Memory = Callable[[str], np.ndarray]
CONDUCTIVITY = re.compile(r"[^/]+/NPF/K(11|22|33)")
_USED_ONCE = re.compile(r"[^/]+/((DIS|CON|IC|HFB)/.*|NPF/(ANGLE\d|ICELLTYPE)|MST/POROSITY)")
#: By an array that only lakes or multi-aquifer wells have, what goes into their conductances.
_IN_CONDUCTANCE = {
    "BEDLEAK": ("BEDLEAK", "BELEV", "TELEV", "CONNLENGTH", "CONNWIDTH"),
    "IEQN": ("HK", "RADIUS", "SRADIUS", "TOPSCRN", "BOTSCRN"),
}


def follows(memory: Memory, package: str, name: str) -> bool:
    """Whether the input ties K22 or K33 to K11."""
    return bool(memory(f"{package}/I{name}OVERK")[0] or not memory(f"{package}/I{name}")[0])


def obstacle(memory: Memory, names: Collection[str], path: str, paths: Collection[str]) -> str:
    """Why `path`, one of the `paths` that are set, would not act as in the input, if it would not.

    `names` are all the addresses in its `memory`.
    """
    model, (package, _, name) = path.partition("/")[0], path.rpartition("/")

    def has(flag: str) -> bool:
        return f"{model}/{flag}" in names and bool(memory(f"{model}/{flag}")[0])

    in_conductance = (
        name in own and f"{package}/{n}" in names for n, own in _IN_CONDUCTANCE.items()
    )
    if _USED_ONCE.fullmatch(path) or any(in_conductance):
        return "MODFLOW derives other values from it, and does so only when it reads it."
    if package.endswith("/STO") and has("STO/INTVS"):
        return "the TVS package changes it too."
    if not CONDUCTIVITY.fullmatch(path):
        return ""
    for flag, other in (("NPF/INTVK", "TVK"), ("INVSC", "VSC")):
        if has(flag):
            return f"the {other} package changes it too."
    is_tied = name != "K11" and f"{package}/K11" in paths and follows(memory, package, name)
    if is_tied or (name == "K22" and not has("NPF/IK22")):
        return f"it follows K11, unless the NPF package gives {name} values of its own."
    for address in names:
        owner, _, array = address.rpartition("/")
        if array == "CONDSAT" and "/" not in owner:
            return f"the exchange {owner} works out its conductances from K only at the start."
        if not owner.startswith(f"{model}/"):
            continue
        if array == "BEDLEAK":
            return f"the lakes of {owner} work out their conductances from K only at the start."
        # The equations THIEM, SKIN and CUMULATIVE, which do not take K33.
        if array == "IEQN" and name != "K33" and np.isin(memory(address), (1, 2, 3)).any():
            return (
                f"the wells of {owner} work out their conductances from K only at the start, "
                "unless their equation is SPECIFIED or MEAN."
            )
    return ""


class Barriers:
    """The flow barriers (HFB) of `model`, as they now stand in its saturated conductances.

    MODFLOW puts them there only when it reads them, and a new K overwrites them.
    """

    def __init__(self, memory: Memory, model: str) -> None:
        count = memory(f"{model}/HFB/NHFB")[0]
        self._all, self._open = (
            memory(f"{model}/NPF/CONDSAT"),
            memory(f"{model}/HFB/CSATSAV")[:count],
        )
        self._faces = memory(f"{model}/CON/JAS")[memory(f"{model}/HFB/IDXLOC")[:count] - 1] - 1
        if len(np.unique(self._faces)) < count:
            raise ModelFailure("K cannot be set where two HFB barriers lie between the same cells.")
        # A barrier is a resistance in series, or else a factor. Those that MODFLOW applies at each
        # iteration, between convertible cells, come out as a resistance of 0 or a factor of 1.
        barred = self._all[self._faces]
        flows = barred > 0
        in_series = flows & (memory(f"{model}/HFB/HYDCHR")[:count] > 0)
        with np.errstate(all="ignore"):
            self._resistance = np.where(in_series, 1 / barred - 1 / self._open, 0.0)
            self._factor = np.where(in_series, 1.0, np.where(flows, barred / self._open, 0.0))

    def put_back(self) -> None:
        """Put them into conductances that have just been worked out without them."""
        self._open[:] = self._all[self._faces]
        self._all[self._faces] = self._factor * self._open / (1 + self._open * self._resistance)
