"""Models that are installed apart from the project."""

import os
import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest

from hpc_e4dvar.coupling.bmi.keys import installed


def require(present, what):
    """Skip the test unless `what` is `present`, or fail it where all models must be."""
    if not present:
        required = os.environ.get("HPC_E4DVAR_REQUIRE_MODELS") == "1"
        (pytest.fail if required else pytest.skip)(f"{what} is not installed")


def require_modflow():
    """The same for MODFLOW's program and library, and for flopy, which writes their input."""
    require(shutil.which("mf6") and installed(Path("libmf6.so")), "MODFLOW 6")
    require(find_spec("flopy"), "flopy")
