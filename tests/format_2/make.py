"""Makes `run` and the checkpoints in `coupled`. Never use this again once format 2 is released."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import hpc_e4dvar

KEYS = {
    "model": {"name": "format_2_model:Bay"},
    "window": {"steps": 2, "count": 2},
    "ensemble": {"size": 4, "spread": 0.5},
    "twin": {"error": 0.1, "initial_error": 0.5},
    "output": {"modes": True, "ensemble": True, "checkpoint_every": 1},
}

if __name__ == "__main__":
    folder = Path(__file__).parent / "run"
    shutil.rmtree(folder, ignore_errors=True)
    hpc_e4dvar.run(KEYS, folder)
    (folder / ".lock").unlink()
    for config in folder.with_name("coupled").glob("*.toml"):
        shutil.rmtree(stored := config.with_suffix(""), ignore_errors=True)
        with TemporaryDirectory() as scratch:
            # The records name their inputs, which should not say where the repository lies.
            inputs = shutil.copytree(config.parent, Path(scratch, "inputs"))
            hpc_e4dvar.run(inputs / config.name, scratch)
            shutil.rmtree(Path(scratch, "checkpoint", "window-000000"), ignore_errors=True)
            shutil.copytree(Path(scratch, "checkpoint"), stored / "checkpoint")
