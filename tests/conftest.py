import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # small matrices, and often busy cores
# A shell has its background jobs ignore SIGINT, which the programs under test would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of real data, which is not part of the repository."""
    folder = os.environ.get("HPC_E4DVAR_DATA")
    if not folder:
        pytest.skip("HPC_E4DVAR_DATA does not name a folder of real data")
    return Path(folder).resolve()
