"""The model of the stored run. Its checkpoints hold this file's digest, so it never changes."""


class Shift:
    size = 4

    def initial_state(self):
        return [1.0, 2.0, 4.0, 3.0]

    def advance(self, states, step, count):
        for _ in range(count):
            states = 0.8 * states + 0.2 * states[:, [3, 0, 1, 2]]
        return states
