"""Flux-form semi-Lagrangian transport with the piecewise parabolic method (PPM).

A flux is the integral of a field's parabolas over the stretch that crosses a face in one step, in
cell widths. The parabolas are not limited. They therefore meet at the faces, and a flux has a
continuous derivative even where the wind turns or its Courant number passes a whole number.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from hpc_e4dvar.models.shallow_water.stencils import along_row, cut, join, split, stored


def _face(a: Array, b: Array, c: Array, d: Array) -> Array:
    """The fourth-order value between cells `b` and `c`."""
    return 7 / 12 * (b + c) - 1 / 12 * (a + d)


def _mean(near: Array, cell: Array, far: Array, share: Array) -> Array:
    """The mean of a cell's parabola over the `share` of it that adjoins the `near` face."""
    return near + share * (3 * cell - 2 * near - far + share * (near + far - 2 * cell))


def flux(cells: Sequence[Array], courant: Array) -> Array:
    """The flux through the face amid six `cells`, for Courant numbers between −1 and 1."""
    forward = courant > 0
    cell = jnp.where(forward, cells[2], cells[3])
    far = jnp.where(forward, _face(*cells[:4]), _face(*cells[2:]))
    share = jnp.where(forward, courant, -courant)
    return courant * _mean(_face(*cells[1:5]), cell, far, share)


def roughness(cells: Sequence[Array]) -> Array:
    """The flux that a fifth-order upwind scheme adds to a centred one, per unit Courant number."""
    a, b, c, d, e, f = cells
    return ((a - f) - 5 * (b - e) + 10 * (c - d)) * (1 / 60)


def long_flux(q: Array, courant: Array) -> Array:
    """The flux through each cell's east face, for any Courant number."""
    columns = q.shape[1]
    mean = q.mean(axis=1, keepdims=True)
    q = q - mean  # so that the running sum is small, and periodic
    total = jnp.cumsum(q, axis=1)
    whole = jnp.floor(courant)
    share = courant - whole
    west2, west, q, east, east2 = along_row(q, -2, 2)
    table = jnp.stack([total, _face(west, q, east, east2), q, _face(west2, west, q, east)], axis=-1)
    source = (np.arange(columns, dtype=np.int32) - whole.astype(jnp.int32)) % columns
    found = stored(table).at[np.arange(len(q))[:, None], source].get(mode="promise_in_bounds")
    found = stored(found)
    part = share * _mean(found[..., 1], found[..., 2], found[..., 3], share)
    return total - found[..., 0] + part + courant * mean


def zonal_flux(q: Array, courant: Array, polar: int, damping: float = 0.0) -> Array:
    """The flux through east faces. Courant numbers may pass 1 in the `polar` rows at each end."""
    cells = along_row(q, -2, 3)
    (south, _, north), (south_courant, _, north_courant) = cut(q, polar), cut(courant, polar)
    outer = split(long_flux(join(south, north), join(south_courant, north_courant)), polar, polar)
    result = join(outer[0], cut(flux(cells, courant), polar)[1], outer[1])
    return result + damping * roughness(cells) if damping else result
