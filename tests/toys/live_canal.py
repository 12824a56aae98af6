"""The canal with its hidden state in memory, where no file can lose any of it."""

import numpy as np

from toys import canal


class Canal:
    def initialize(self, _):
        self.level, self.old, self.clock = np.array(canal.FIRST), [0.0] * canal.CELLS, 0

    def update(self):
        level = self.level.tolist()
        self.level[:], self.old = canal.stepped(level, self.old, self.clock, canal.DRAG, 1.0)
        self.clock += 1

    def get_value_ptr(self, _):
        return self.level

    def set_value(self, _, values):
        self.level[:] = values
