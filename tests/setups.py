"""Configurations that several tests share."""

import pytest
from launching import TESTS, load

import hpc_e4dvar

DERIVATIVES = TESTS / "toys/derivatives.py"


def long(*values):
    """A test's parameters that `make test` leaves to `make test-long`."""
    return pytest.param(*values, marks=pytest.mark.long)


def toy(name="Linear", **sections):
    """A twin experiment on one of the toy models. Each keyword adds keys to its section."""
    keys = {
        "model": {"name": f"{TESTS / 'toys/linear.py'}:{name}"},
        "window": {"steps": 3, "count": 4},
        "ensemble": {"size": 8, "spread": 0.5},
        "twin": {"error": 0.3, "initial_error": 0.5},
    }
    if "files" in sections.get("observations", ()):
        del keys["twin"]
    return keys | {name: keys.get(name, {}) | extra for name, extra in sections.items()}


def write_table(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")
    return path


def setup(name="Transposed", method="4dvar", model=(), **sections):
    """A twin experiment on a model with derivatives, minimised to round-off."""
    keys = toy(model={"name": f"{DERIVATIVES}:{name}", **dict(model)}, **sections)
    return keys | {"method": {"name": method, "tolerance": 1e-7} | keys.get("method", {})}


def analysis(keys, folder):
    assert not hpc_e4dvar.run(keys, folder).summary["warnings"]
    return load(folder).state_analysis.values
