"""The model of template/step.sh. Checkpoints hold this file's digest, so it never changes."""

import numpy as np


class Echo:
    def initialize(self, config):
        self.both = np.array([[1.0, 2.0], [0.0, 0.0]])
        self.x = self.both[0]

    def update(self):
        self.both[:] = np.array([self.x / 2 + self.both[1], self.x])

    def get_value_ptr(self, name):
        return self.x

    def set_value(self, name, values):
        self.x[:] = values
