from pathlib import Path

import pytest


def pytest_ignore_collect(config):
    """These tests run on many ranks at once. test_mpi.py starts them under mpirun."""
    return None if config.getoption("--with-mpi") else True


@pytest.fixture
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def folder(comm, tmp_path):
    """One folder for all ranks."""
    return Path(comm.bcast(str(tmp_path)))
