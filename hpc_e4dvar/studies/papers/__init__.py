"""Published experiments. `reproduce NAME` runs the module of that name, with - for _.

Each module has `reproduce(world, folder, quick) -> Study | None`. Every rank calls it, and rank 0
returns the study. `folder` exists and is held; finished work may be kept under `folder / "runs"`.
It may also take the keywords `seed` and `overrides`, which `--seed` and `--set` then give.
"""

import pkgutil


def paper_names() -> list[str]:
    """What can be reproduced. A module whose name starts with _ is no paper."""
    names = [module.name for module in pkgutil.iter_modules(__path__)]
    return sorted(name.replace("_", "-") for name in names if not name.startswith("_"))
