"""Random linear-Gaussian problems, and their Kalman smoother in 150-digit arithmetic."""

from dataclasses import dataclass
from decimal import Decimal, localcontext

import numpy as np
from launching import TESTS
from setups import write_table

import hpc_e4dvar

#: Copies of the state, so that its rows and its observations lie on up to three ranks.
COPIES = 170
exact = np.vectorize(lambda value: Decimal(float(value)), otypes=[object])


@dataclass
class Problem:
    matrix: np.ndarray
    members: np.ndarray
    rows: list  # of (step, row, value, error)
    steps: int
    shift: int
    count: int
    method: str
    modes: int | None
    inflation: float
    iterations: int
    local: bool
    sharpest: float  # the largest spread over error

    @property
    def size(self):
        return len(self.matrix)

    @property
    def tolerance(self):
        """In prior spreads. Rounding the members alone leaves 10⁻¹⁶ times `sharpest`."""
        return 1e-8 + 1e-14 * self.sharpest

    def trajectories(self):
        """(members, steps + 1, size) in the first window."""
        powers = [np.linalg.matrix_power(self.matrix, k) for k in range(self.steps + 1)]
        return np.stack([self.members @ power.T for power in powers], axis=1)

    def config(self, folder):
        rows = [(step, row, repr(value), repr(error)) for step, row, value, error in self.rows]
        model = {"matrix": self.matrix, "members": self.members, "copies": COPIES}
        return {
            "model": {"name": f"{TESTS / 'toys/linear.py'}:Given"} | model,
            "window": {"steps": self.steps, "shift": self.shift, "count": self.count},
            "ensemble": {
                "size": len(self.members),
                "spread": 1,
                "inflation": self.inflation,
                "update": "transform",
            },
            "method": {
                "name": self.method,
                "modes": self.modes,
                "iterations": self.iterations,
                "tolerance": 0,
            },
            "localization": {"radius": 1e14 if self.local else None},
            "observations": {
                "files": [write_table(folder / "o.csv", "step,index,value,error", rows)]
            },
            "output": {"ensemble": True, "every": 0, "checkpoint_every": 0},
        }

    def analysed(self, folder):
        """The last copy of a run's members at the last window's end."""
        return hpc_e4dvar.read_ensemble(folder).values[:, -1, -self.size :]

    def run(self, folder):
        return self.analysed(hpc_e4dvar.run(self.config(folder), folder / "out").directory)

    def analyze(self):
        """The same for a problem of one window, from arrays."""
        members = self.trajectories()
        step, row, value, error = map(np.array, zip(*self.rows, strict=True))
        places = hpc_e4dvar.Localization(1e14, np.arange(self.size), row) if self.local else None
        settings = {"method": self.method, "modes": self.modes, "inflation": self.inflation}
        predicted = members[:, step, row % self.size]
        analysis = hpc_e4dvar.analyze(
            members, predicted, value, error, localization=places, **settings
        )
        return analysis.members[:, -1]

    def smoother(self):
        """The mean and covariance at the last window's end, one observation at a time.

        The state is split into its parts in the kept and the dropped modes, which are independent.
        Both take part in the update, and the dropped part is then put back as it was.
        """
        departures = self.members - self.members.mean(axis=0)
        snapshots = self.trajectories().reshape(len(departures), -1)
        left = np.linalg.svd(snapshots - snapshots.mean(axis=0))[0][:, self.modes :]
        dropped = left @ left.T @ departures if self.modes else 0 * departures
        with localcontext(prec=150):
            members, matrix, n = exact(self.members), exact(self.matrix), self.size
            mean = members.sum(axis=0) / len(members)
            kept, rest = (
                a.T @ a / (len(a) - 1) for a in (members - mean - exact(dropped), exact(dropped))
            )
            powers = [exact(np.eye(n))]
            while len(powers) <= self.steps:
                powers.append(matrix @ powers[-1])
            for window in range(self.count):
                start = window * self.shift
                first = start + self.steps - self.shift + 1 if window else 0
                if rows := [row for row in self.rows if first <= row[0] <= start + self.steps]:
                    both = np.block([[kept, 0 * kept], [0 * kept, rest]]) * Decimal(self.inflation)
                    state = np.concatenate([mean, 0 * mean])
                    for step, row, value, error in rows:
                        h = np.tile(powers[step - start][row % n], 2)
                        gain = both @ h / (h @ both @ h + Decimal(error) ** 2)
                        state = state + gain * (Decimal(value) - h @ state)
                        both = both - np.outer(gain, h @ both)
                    mean, kept = state[:n], both[:n, :n]
                forward = powers[self.shift if window + 1 < self.count else self.steps]
                mean, kept, rest = forward @ mean, *(forward @ c @ forward.T for c in (kept, rest))
            return mean.astype(float), (kept + rest).astype(float)

    def check(self, members):
        mean, covariance = self.smoother()
        prior = self.members.std(axis=0, ddof=1)
        assert np.abs((members.mean(axis=0) - mean) / prior).max() < self.tolerance
        if self.method != "enkf":  # whose spread is right only on average
            miss = (np.cov(members.T) - covariance) / np.outer(prior, prior)
            assert np.abs(miss).max() < self.tolerance
            miss = (members.std(axis=0, ddof=1) - np.sqrt(covariance.diagonal())) / prior
            assert np.abs(miss).max() < self.tolerance


def draw(seed, single=False):
    """A problem with any options. If `single`, one that a single analysis of arrays can solve."""
    random = np.random.default_rng(seed)
    pick = lambda *choices: choices[random.integers(len(choices))]  # noqa: E731
    size, count = random.integers(2, 6), random.integers(3, 13)
    method = pick("pod", "pod", "pod", "etkf", "4denvar", "enkf")
    truncated = method == "pod" and pick(False, True)
    units = 10 ** random.uniform(-8, 8, size) if pick(False, True) else np.ones(size)
    turn = np.linalg.qr(random.normal(size=(size, size)))[0] * random.uniform(0.8, 1.1, size)
    members = (random.normal(size=(count, size)) + random.normal(size=size)) * units
    steps = random.integers(1, 4)
    shift = random.integers(1, steps + 1)
    windows = 1 if single or truncated or method == "enkf" else random.integers(1, 4)
    plain = method == "enkf"

    weights = random.normal(size=count) / np.sqrt(count)
    truth = members.mean(axis=0) + (weights - weights.mean()) @ members
    matrix, rows, reach = turn * units[:, None] / units, [], pick(1, 4, 10, 10)
    for step in range(steps + shift * (windows - 1) + 1):
        for row in random.choice(size * COPIES, random.integers(step == 1, 3), replace=False):
            power = pick(random.uniform(-1, 1), random.uniform(-reach, reach), -reach, reach, 0)
            error = float(units[row % size] * 10.0**power)
            rows.append((step, row, float(truth[row % size] + error * random.normal()), error))
        truth = matrix @ truth
    problem = Problem(
        *(matrix, members, rows, steps, shift, windows, method, None),
        inflation=pick(1.0, random.uniform(0.8, 2)),
        iterations=1 if single or plain else pick(1, 1, 2, 4),
        local=not plain and pick(False, True),
        sharpest=max(units[row[1] % size] / row[3] for row in rows),
    )
    if truncated:  # at a gap in the spectrum, so that round-off cannot choose the modes
        snapshots = problem.trajectories().reshape(count, -1)
        values = np.linalg.svdvals(snapshots - snapshots.mean(axis=0))[: count - 1] ** 2
        gaps = np.flatnonzero(-np.diff(values) > 1e-4 * values[0])
        problem.modes = int(pick(*gaps)) + 1 if len(gaps) else None
    return problem
