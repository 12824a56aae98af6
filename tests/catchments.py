"""What the tests of the BMI coupling share."""

import numpy as np
from launching import TESTS, load
from toys import bmi

from hpc_e4dvar import run
from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.experiment.load import load_config

TOYS = TESTS / "toys/bmi.py"
HARD = {
    "window": {"shift": 2},
    "method": {"iterations": 2, "tolerance": 0},
    "output": {"checkpoint_every": 1},
    "parameters": {"estimate": ["k"], "spread": {"k": 0.2}},
    "fields": {"k": {"transform": "log"}},
}


def cases(tmp_path):
    """A function that gives the keys for a toy class, with more keys for each section."""
    (template := tmp_path / "template").mkdir()
    (template / "c.toml").write_text("rate = 0.2")

    def keys(name="Catchment", **sections):
        model = {"name": "bmi", "class": f"{TOYS}:{name}", "template": str(template)}
        model |= {"config": "c.toml", "variables": ["storage"], "diagnostics": ["discharge"]}
        own = {
            "model": model,
            "window": {"steps": 4, "count": 3},
            "ensemble": {"size": 4, "spread": {"storage": 0.3}},
            "twin": {"error": 0.05},
        }
        return {name: own.get(name, {}) | sections.get(name, {}) for name in own | sections}

    return keys


def unbroken(folder, steps, before=lambda model, step: None, kind=bmi.Catchment):
    """The storage of the model's own run, at each step."""
    (model := kind()).initialize(folder / "template/c.toml")
    found = [model.values["storage"].copy()]
    for step in range(steps):
        before(model, step)
        model.update()
        found.append(model.values["storage"].copy())
    return np.array(found)


def free_run(keys, folder, expected):
    """The free run less `expected`, at each stored step."""
    keys["twin"] = keys["twin"] | {"initial_error": 0.0}
    run(keys, folder / "out")
    result = load(folder / "out")
    return result["storage_free"].values - expected[result["step"].values]


def built(keys):
    config = load_config(keys)
    return Model.build("bmi", config.model.arguments, sections=config.fields)
