"""Models and operators with derivatives, right and wrong."""

import numpy as np

from toys.linear import Linear, Sheet


class Transposed(Linear):
    """The least that 4D-Var needs."""

    def adjoint(self, state, sensitivity, step, count):
        for _ in range(count):
            ahead, behind = np.roll(sensitivity, -1), np.roll(sensitivity, 1)
            sensitivity = 0.7 * sensitivity + 0.4 * ahead - 0.1 * behind
        return sensitivity


class Complete(Transposed):
    def tangent(self, state, perturbation, step, count):
        return Linear.advance(self, perturbation[None], step, count)[0]


class TransposedSheet(Sheet, Transposed):
    pass


class Still(Linear):
    def advance(self, states, step, count):
        return states

    def adjoint(self, state, sensitivity, step, count):
        return sensitivity


class Mirrored(Transposed):
    """A common mistake: the tangent in the adjoint's place."""

    adjoint = Complete.tangent


class MirroredWithTangent(Mirrored, Complete):
    pass


class Scaled(Complete):
    """Derivatives that agree with each other, but not with the model."""

    def advance(self, states, step, count):
        return 1.001**count * super().advance(states, step, count)


class Cubes(Transposed):
    def observe(self, states, step, index):
        return states[:, index] ** 3


class CubesWithAdjoint(Cubes):
    def observe_adjoint(self, state, sensitivity, step, index):
        return np.bincount(index, 3 * state[index] ** 2 * sensitivity, self.size)


class WrongCubes(Cubes):
    def observe_adjoint(self, state, sensitivity, step, index):
        return np.bincount(index, sensitivity, self.size)


class Smoothed(Transposed):
    def correlate(self, noise):
        return noise + np.roll(noise, 1, 1)


class WronglySmoothed(Smoothed):
    correlate_adjoint = Smoothed.correlate


class Silent(Linear):
    def adjoint(self, state, sensitivity, step, count):
        sensitivity *= 2


class Raising(Linear):
    def adjoint(self, state, sensitivity, step, count):
        raise KeyError("tape")


class Fragile(Transposed):
    """Fails beyond a limit that the observations pull it towards."""

    def advance(self, states, step, count):
        return np.where(np.abs(states).max() > 3, np.nan, super().advance(states, step, count))


class InJax:
    size = 6

    def initial_state(self):
        return np.sin(np.arange(self.size))

    def jax_step(self, state, step):
        import jax.numpy as jnp

        return 0.7 * state + 0.4 * jnp.roll(state, 1) - 0.1 * jnp.roll(state, -1)


def cubed(states, step, index):
    return states[:, index] ** 3


cubed_adjoint = CubesWithAdjoint().observe_adjoint


def opaque(states, step, index):
    return np.sinh(states[:, index])
