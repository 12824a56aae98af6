"""The methods. Each ensemble method is a choice of basis, prior and ensemble update."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hpc_e4dvar.analysis.basis import Basis, Moments, Truncation, departure_gram, span, spectrum
from hpc_e4dvar.analysis.frames import on_frame
from hpc_e4dvar.errors import InputError


def pod_basis(moments: Moments, truncation: Truncation) -> Basis:
    """AᵀA = VΛVᵀ, with modes φⱼ = Avⱼ/√λⱼ whose coefficients have variance λⱼ/(N−1).

    With nothing to drop, the members themselves are the basis. It spans the same space, and
    keeps directions too weak for AᵀA to resolve.
    """
    values, vectors = spectrum(departure_gram(moments, moments.state))
    count = min(truncation.count(values), moments.members - 1)
    kept = vectors[:, :count]
    encode, decode = span(moments, None if truncation.keeps_all(moments.members - 1) else kept)
    modes = on_frame((kept / np.sqrt(values[:count])).T @ moments.departures(), 0.0)
    return Basis(moments.centre(), encode, decode, count, values, modes)


def svd_basis(moments: Moments, truncation: Truncation) -> Basis:
    """The leading singular vectors of the snapshots as they are, with no mean removed."""
    raw = on_frame(np.eye(moments.runs), 1.0)
    values, vectors = spectrum(raw @ moments.state @ raw.T)
    count = truncation.count(values)
    kept = vectors[:, :count]
    modes = (kept / np.sqrt(values[:count])).T @ raw
    return Basis(moments.centre(), kept.T, kept, count, values, modes)


def drp_basis(moments: Moments, truncation: Truncation) -> Basis:
    """The leading m eigenvectors of YᵀR⁻¹Y, with the prior bbᵀ, b = (I − 11ᵀ/(m+1))/√m."""
    values, vectors = spectrum(departure_gram(moments, moments.observed))
    count = truncation.count(values)
    encode, decode = span(moments, vectors[:, :count])
    scale = np.sqrt((moments.members - 1) / max(count, 1))
    root, inverse = np.eye(count) - 1 / (count + 1), np.eye(count) + 1
    modes = on_frame(vectors[:, :count].T @ moments.departures(), 0.0)
    encode, decode = scale * root @ encode, decode @ inverse / scale
    return Basis(moments.centre(), encode, decode, count, values, modes)


def full_basis(moments: Moments, truncation: Truncation) -> Basis:
    """Every member's departure."""
    return Basis(moments.centre(), *span(moments, None), n_modes=moments.runs - 1)


def no_basis(moments: Moments, truncation: Truncation) -> Basis:
    """An adjoint method cannot work from members alone."""
    raise InputError(
        "method: 4dvar, 3dvar and reduced-4dvar run the model and its adjoint, so they cannot "
        "analyse members that are given. Use pod, or call `run` with the model."
    )


@dataclass(frozen=True)
class Method:
    """How a method differs from the others."""

    title: str
    basis: Callable[[Moments, Truncation], Basis]
    fit: Literal["square root", "perturbed observations", "least squares", "adjoint"] = (
        "square root"
    )
    #: Whether its basis needs the Gram matrix of the snapshots.
    snapshots: bool = False
    truncates: bool = False
    #: Whether departures are taken from an unperturbed run, not from the mean.
    control: bool = False
    #: Its ensemble update, unless the user chooses.
    update: Literal["transform", "redraw"] = "transform"

    @property
    def variational(self) -> bool:
        """Whether it can be localised and iterated."""
        return self.fit == "square root"

    @property
    def adjoint(self) -> bool:
        """Whether it minimises the cost with gradients from an adjoint."""
        return self.fit == "adjoint"


METHODS = {
    "pod": Method("POD-E4DVar", pod_basis, snapshots=True, truncates=True),
    "svd": Method(
        "SVD-E4DVar", svd_basis, "least squares", snapshots=True, truncates=True, update="redraw"
    ),
    "drp": Method("DRP-4DVar", drp_basis, truncates=True, control=True, update="redraw"),
    "4denvar": Method("4DEnVar", full_basis, control=True, update="redraw"),
    "etkf": Method("ETKF", full_basis),
    "enkf": Method("EnKF", full_basis, "perturbed observations"),
    "4dvar": Method("4D-Var", no_basis, "adjoint", control=True),
    "3dvar": Method("3D-Var", no_basis, "adjoint", control=True),
    "reduced-4dvar": Method("Reduced 4D-Var", no_basis, "adjoint", truncates=True, control=True),
}
