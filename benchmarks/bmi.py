"""What the driver adds to a BMI model whose step takes a millisecond.

python benchmarks/bmi.py [case ...] [--windows 100] [--size 100] [--profile]

The model spins for a millisecond of processor time in each update(), and notes how long that took
by the wall clock. The whole call of `run`, trials, checkpoints and output included, is compared
with the updates that the experiment needs, once a short run has imported the driver.
A case with a library needs a C compiler.
"""

import argparse
import cProfile
import os
import pstats
import shutil
import subprocess
import tempfile
import time
from contextlib import nullcontext
from pathlib import Path

from common import machine, prepare

STEP_SECONDS, MEMBERS, STEPS = 1e-3, 20, 10

CLASS = f"""
import time
import numpy as np

spent = [0, 0.0]

class Spinner:
    def initialize(self, config):
        self.size, self.ledger = open(config).read().splitlines()
        self.values = dict(state=np.ones(int(self.size)), rain=np.ones(1))
        self.lagged = np.ones(int(self.size))

    def update(self):
        start, end = time.perf_counter(), time.thread_time() + {STEP_SECONDS}
        state = self.values["state"]
        self.lagged += 0.1 * (state - self.lagged)
        state += 0.1 * (self.values["rain"] - self.lagged)
        while time.thread_time() < end:
            pass
        spent[0] += 1
        spent[1] += time.perf_counter() - start

    def get_value_ptr(self, name):
        return self.values[name]

    def set_value(self, name, values):
        self.values[name][:] = values

    def finalize(self):
        with open(self.ledger, "a") as file:
            print(*spent, file=file)
        spent[:] = 0, 0.0
"""
LIBRARY = f"""
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

static double *state, *lagged, rain = 1, spent;
static int size, updates;
static char ledger[4096];

static double now(clockid_t clock) {{
    struct timespec t;
    clock_gettime(clock, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}}
int initialize(const char *config) {{
    FILE *file = fopen(config, "r");
    if (fscanf(file, "%d %[^\\n]", &size, ledger) != 2) return 1;
    state = malloc(size * sizeof *state), lagged = malloc(size * sizeof *state);
    for (int i = 0; i < size; i++) state[i] = lagged[i] = 1;
    return fclose(file);
}}
int update(void) {{
    double start = now(CLOCK_MONOTONIC), end = now(CLOCK_THREAD_CPUTIME_ID) + {STEP_SECONDS};
    for (int i = 0; i < size; i++) {{
        lagged[i] += 0.1 * (state[i] - lagged[i]);
        state[i] += 0.1 * (rain - lagged[i]);
    }}
    while (now(CLOCK_THREAD_CPUTIME_ID) < end);
    updates++, spent += now(CLOCK_MONOTONIC) - start;
    return 0;
}}
int finalize(void) {{
    FILE *file = fopen(ledger, "a");
    fprintf(file, "%d %.9f\\n", updates, spent);
    return fclose(file);
}}
int get_var_type(const char *name, char *type) {{ strcpy(type, "double"); return 0; }}
int get_var_nbytes(const char *name, int *n) {{ *n = 8 * (*name == 's' ? size : 1); return 0; }}
int get_value_ptr(const char *name, void **p) {{ *p = *name == 's' ? state : &rain; return 0; }}
"""
RAIN = {"parameters": {"estimate": ["rain"], "spread": {"rain": 0.1}, "time_scale": {"rain": 20}}}
#: The keys of [model], and the other sections.
CASES: dict[str, tuple[dict, dict]] = {
    "class": ({"class": "spinner.py:Spinner"}, {}),
    "class-red-noise": ({"class": "spinner.py:Spinner"}, RAIN),
    "isolated": ({"class": "spinner.py:Spinner", "isolate": True}, {}),
    "library": ({"library": "libspinner.so"}, {}),
    "library-red-noise": ({"library": "libspinner.so"}, RAIN),
}


def measure(case: str, folder: Path, options: argparse.Namespace) -> None:
    """Run one case in `folder`, and print its line."""
    import numpy as np

    import hpc_e4dvar

    (model, sections), ledger = CASES[case], folder / f"{case}.txt"
    (folder / "template/config").write_text(f"{options.size}\n{ledger}\n")
    model = model | {"name": "bmi", "template": "template", "config": "config"}
    keys = sections | {
        "model": model | {"variables": ["state"]},
        "window": {"steps": STEPS, "count": options.windows},
        "ensemble": {"size": MEMBERS, "spread": 0.1, "noise": 0.01},
        "twin": {"error": 0.1, "initial_error": 0.1, "stride": 10},
    }
    hpc_e4dvar.run(keys, folder / f"{case}-short", overrides={"window.count": 1})
    ledger.unlink()
    start, used = time.perf_counter(), sum(os.times()[:4])
    with cProfile.Profile(time.process_time) if options.profile else nullcontext() as profile:
        hpc_e4dvar.run(keys, folder / case)
    seconds, used = time.perf_counter() - start, sum(os.times()[:4]) - used
    if profile:
        pstats.Stats(profile).strip_dirs().sort_stats("cumulative").print_stats(70)
    updates, inside = np.loadtxt(ledger, ndmin=2).sum(axis=0)
    needed = (MEMBERS + 2) * STEPS * options.windows  # with the free and the true run
    own = inside * needed / updates
    print(
        f"{case:18} {seconds:6.2f} s, model {own:6.2f} s: adds {seconds / own - 1:6.1%} by the "
        f"clock and {used / (needed * STEP_SECONDS) - 1:6.1%} in processor time, with "
        f"{updates - needed:.0f} updates in trials"
    )


def main() -> None:
    """Measure the chosen cases."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=", ".join(CASES))
    parser.add_argument("--windows", type=int, default=100)
    parser.add_argument("--size", type=int, default=100)
    parser.add_argument("--profile", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {min(unknown)}")
    prepare()
    print(machine())
    with tempfile.TemporaryDirectory() as name:
        os.chdir(folder := Path(name))
        (folder / "template").mkdir()
        (folder / "spinner.py").write_text(CLASS)
        (folder / "spinner.c").write_text(LIBRARY)
        if compiler := shutil.which("cc"):
            words = "-O2", "-shared", "-fPIC", "spinner.c", "-o", "libspinner.so"
            subprocess.run([compiler, *words], check=True)
        for case in options.cases or CASES:
            if compiler or "library" not in CASES[case][0]:
                measure(case, folder, options)


if __name__ == "__main__":
    main()
