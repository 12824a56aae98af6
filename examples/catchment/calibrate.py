"""Fit HBV's parameters to the flow of 1980 to 1983, after a year's warming up, and print them."""

import numpy as np
from prepare import STORES, record, started
from scipy.optimize import least_squares

#: The lowest value, first guess and highest value of Imax, Ce, Sumax, Beta, Pmax, Kf, Ks and FM.
LOW = [0, 0.2, 40, 0.5, 0, 0.01, 0.001, 0.1]
GUESS = [2, 0.6, 200, 2, 0.5, 0.1, 0.01, 3]
HIGH = [30, 1.5, 800, 10, 3, 1, 0.1, 10]


def misses(values: np.ndarray, lag: int) -> np.ndarray:
    """The error of each day's flow in mm/d, with a Tlag of `lag` days."""
    model.set_pars(np.insert(values, 5, lag))
    model.set_storage(STORES)
    model.current_timestep, model.memory_vector_lag = 0, model.set_empty_memory_vector_lag()
    flow = [model.update() or model.Q for _ in range(len(days))]
    return (flow - days.flow)["1980":].to_numpy()


if __name__ == "__main__":
    days = record()[:"1983"]
    model = started(days)
    for lag in (3, 4, 5, 6):
        fit = least_squares(misses, GUESS, bounds=(LOW, HIGH), x_scale=GUESS, ftol=1e-4, args=[lag])
        found = [float(f"{value:.3g}") for value in np.insert(fit.x, 5, lag)]
        print(f"RMS error {np.sqrt(np.mean(fit.fun**2)):.3f} mm/d with {found}", flush=True)
