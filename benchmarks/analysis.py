"""`analyze` on 10⁶ values × 64 members with 10⁵ observations, beside NumPy's bare products."""

from common import best, machine, prepare

prepare()

import numpy as np  # noqa: E402

import hpc_e4dvar  # noqa: E402

MEMBERS, SIZE, OBSERVATIONS, ROUNDS = 64, 10**6, 10**5, 7


def main() -> None:
    random = np.random.default_rng(0)
    original = random.standard_normal((MEMBERS, 1, SIZE))
    members, weights = original.copy(), random.standard_normal((MEMBERS, MEMBERS))
    predicted = original[:, 0, :: SIZE // OBSERVATIONS].copy()
    problem = members, predicted, random.standard_normal(OBSERVATIONS), np.ones(OBSERVATIONS)
    a = original[:, 0]
    work = {
        "A @ A.T": lambda: a @ a.T,
        "W @ A": lambda: np.matmul(weights, a, out=members[:, 0]),
        "pod": lambda: hpc_e4dvar.analyze(*problem, method="pod", overwrite=True),
        "etkf": lambda: hpc_e4dvar.analyze(*problem, method="etkf", overwrite=True),
    }
    seconds = dict.fromkeys(work, np.inf)
    for _ in range(ROUNDS):  # in turns, so that a busy moment does not favour one of them
        for name, function in work.items():
            taken = best(function, 1, lambda: np.copyto(members, original))
            seconds[name] = min(seconds[name], taken)
    print(machine())
    for name, taken in seconds.items():
        print(f"{name:8} {taken:.3f} s")
    print(
        f"pod / (A @ A.T + W @ A) = {seconds['pod'] / (seconds['A @ A.T'] + seconds['W @ A']):.2f}"
    )
    print(f"etkf / (W @ A)          = {seconds['etkf'] / seconds['W @ A']:.2f}")


if __name__ == "__main__":
    main()
