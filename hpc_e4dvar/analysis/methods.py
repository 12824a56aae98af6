"""The methods. Each ensemble method is a choice of basis, prior and ensemble update."""

from collections.abc import Callable
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, Literal

import numpy as np

from hpc_e4dvar.analysis.basis import Basis, Moments, Truncation, departure_gram, every_member, span
from hpc_e4dvar.analysis.frames import on_frame
from hpc_e4dvar.analysis.information import Information, signed, spectrum
from hpc_e4dvar.errors import suggest


def pod_basis(moments: Moments, truncation: Truncation) -> Basis:
    """AᵀA = VΛVᵀ, with modes φⱼ = Avⱼ/√λⱼ whose coefficients have variance λⱼ/(N−1).

    With nothing to drop, the members themselves are the basis. It spans the same space, and
    keeps directions too weak for AᵀA to resolve. The method is that of Tian and Xie (2009).
    """
    values, vectors = spectrum(departure_gram(moments, moments.state))
    count, members = min(truncation.count(values), moments.members - 1), moments.members
    vectors = signed(vectors)
    modes = on_frame((vectors[:, :count] / np.sqrt(values[:count])).T @ moments.departures(), 0.0)
    if truncation.keeps_all(members - 1):
        return Basis(moments.centre(), *span(moments, None), count, values, modes)
    # Weak modes come with some of the mean's direction, and the dropped ones are all the rest.
    axes = np.linalg.qr(np.column_stack([np.ones(members), vectors[:, :count]]), "complete")[0]
    kept, rest = axes[:, 1 : count + 1], axes[:, count + 1 :]
    dropped = span(moments, rest)[0] if rest.size else None
    unused = _unused(_seen(moments), kept, members)
    return Basis(moments.centre(), *span(moments, kept), count, values, modes, dropped, unused)


def svd_basis(moments: Moments, truncation: Truncation) -> Basis:
    """The leading singular vectors of the snapshots as they are, with no mean removed."""
    raw = on_frame(np.eye(moments.runs), 1.0)
    values, vectors = spectrum(raw @ moments.state @ raw.T)
    count = truncation.count(values)
    kept = signed(vectors[:, :count])
    modes = (kept / np.sqrt(values[:count])).T @ raw
    unused = _unused(_seen(moments), kept, moments.members)
    return Basis(moments.centre(), kept.T, kept, count, values, modes, unused=unused)


def drp_basis(moments: Moments, truncation: Truncation) -> Basis:
    """The leading m eigenvectors of YᵀR⁻¹Y, with the prior bbᵀ, b = (I − 11ᵀ/(m+1))/√m.

    Its dropped modes are orthogonal to the kept ones at the observations, so counting their
    variance as observation error would change nothing.
    """
    seen = _seen(moments)
    count = truncation.count(seen.values)
    kept = signed(seen.vectors[:, :count])
    encode, decode = span(moments, kept)
    scale = np.sqrt((moments.members - 1) / max(count, 1))
    root, inverse = np.eye(count) - 1 / (count + 1), np.eye(count) + 1
    modes = on_frame(kept.T @ moments.departures(), 0.0)
    encode, decode = scale * root @ encode, decode @ inverse / scale
    unused = _unused(seen, kept, moments.members)
    return Basis(
        moments.centre(), encode, decode, count, seen.values, modes, None, unused, scale**2
    )


def _seen(moments: Moments) -> Information:
    """The spectrum of YᵀR⁻¹Y."""
    return moments.information(moments.departures(), moments.centre())


def _unused(seen: Information, kept: np.ndarray, members: int) -> float:
    """The share of what is `seen` that lies outside the orthonormal columns of `kept`.

    It is the larger of the shares of tr G and of the degrees of freedom for signal,
    tr G(I + G)⁻¹, in which one very precise observation cannot hide the others.
    """
    if not seen.values.any():
        return 0.0
    outside = np.maximum(1 - np.square(kept.T @ seen.vectors).sum(axis=0), 0.0)
    signal = seen.values / (members - 1 + seen.values)
    return float(max(outside @ part / part.sum() for part in (seen.values, signal)))


def full_basis(moments: Moments, truncation: Truncation) -> Basis:
    """Every member's departure."""
    return every_member(moments.members, moments.runs)


@dataclass(frozen=True)
class Method:
    """How a method differs from the others."""

    title: str
    #: The function that gives its basis, or that function's name as "package.module:function".
    basis: Callable[[Moments, Truncation], Basis] | str | None
    fit: Literal["square root", "perturbed observations", "least squares", "adjoint"] = (
        "square root"
    )
    #: Whether its basis needs the Gram matrix of the snapshots.
    snapshots: bool = False
    truncates: bool = False
    #: The share of its spectrum that it keeps, unless the user chooses.
    energy: float = 1.0
    #: Whether departures are taken from an unperturbed run, not from the mean.
    control: bool = False
    #: Its ensemble update, unless the user chooses.
    update: Literal["transform", "redraw"] = "transform"

    def reduce(self, moments: Moments, truncation: Truncation) -> Basis:
        """Its reduced space."""
        function: Any = resolve_name(self.basis) if isinstance(self.basis, str) else self.basis
        return function(moments, truncation)

    def truncation(self, energy: float | None, modes: int | None) -> Truncation:
        """The user's truncation, or with neither `energy` nor `modes` this method's own."""
        return Truncation(None if modes else energy or self.energy, modes)

    @property
    def square_root(self) -> bool:
        """Whether it can be localised and iterated."""
        return self.fit == "square root"

    @property
    def adjoint(self) -> bool:
        """Whether it minimises the cost with gradients from an adjoint."""
        return self.fit == "adjoint"


METHODS = {
    "pod": Method("POD-E4DVar", pod_basis, snapshots=True, truncates=True),
    "svd": Method(
        "SVD-E4DVar",
        svd_basis,
        "least squares",
        snapshots=True,
        truncates=True,
        energy=0.99,
        update="redraw",
    ),
    "drp": Method(
        "DRP-4DVar", drp_basis, truncates=True, energy=0.99, control=True, update="redraw"
    ),
    "4denvar": Method("4DEnVar", full_basis, control=True, update="redraw"),
    "etkf": Method("ETKF", full_basis),
    "enkf": Method("EnKF", full_basis, "perturbed observations"),
    "4dvar": Method("4D-Var", None, "adjoint", control=True),
    "3dvar": Method("3D-Var", None, "adjoint", control=True),
    "reduced-4dvar": Method(
        "Reduced 4D-Var", None, "adjoint", truncates=True, energy=0.99, control=True
    ),
}


def conflict(
    name: str,
    energy: float | None,
    modes: int | None,
    members: int,
    inflation: float | str,
    localised: bool,
    iterations: int = 1,
) -> str | None:
    """Why the method `name` cannot work with these settings, in the configuration's terms."""
    if name not in METHODS:
        return f"method.name: '{name}' is unknown. {suggest(str(name), METHODS)}"
    method, instead = METHODS[name], "Use pod, drp, 4denvar or etkf"
    rules = (
        (energy and modes, "method.modes: method.energy is also set. Keep one of them."),
        (
            method.truncates and (modes or 0) > members,
            f"method.modes: {modes} modes cannot come from {members} members. Lower it, or use "
            "more members.",
        ),
        (
            localised and method.adjoint,
            f"localization: method '{name}' cannot be localised, since B sets how far an "
            "observation reaches. Remove the section (--set localization=none), or use pod.",
        ),
        (
            localised and not method.square_root,
            f"localization: method '{name}' cannot be localised. {instead}.",
        ),
        (
            iterations > 1 and not (method.square_root or method.adjoint),
            f"method.iterations: method '{name}' cannot iterate. {instead}.",
        ),
        (
            method.fit == "least squares" and inflation != 1,
            f"ensemble.inflation: method '{name}' has no prior to inflate. Set it to 1.",
        ),
    )
    return next((message for broken, message in rules if broken), None)


def needs_model(name: str) -> str | None:
    """Why the method `name` cannot analyse members that are given, if it cannot."""
    if name in METHODS and METHODS[name].adjoint:
        return (
            f"method.name: '{name}' needs a model and its adjoint, so it cannot analyse members "
            "that are given. Use pod, or `run` with the model."
        )
    return None
