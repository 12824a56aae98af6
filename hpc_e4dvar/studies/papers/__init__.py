"""Published experiments. `reproduce NAME` runs the module of that name, with - for _.

Each module has `reproduce(world, folder, quick) -> Study | None`. Every rank calls it, and rank 0
returns the study. `folder` exists and is held; finished work may be kept under `folder / "runs"`.
"""

import pkgutil


def paper_names() -> list[str]:
    """What can be reproduced."""
    modules = pkgutil.iter_modules(__path__)
    return sorted(m.name.replace("_", "-") for m in modules if not m.name.startswith("_"))
