"""A program's hidden state, through everything that an experiment does to its runs."""

import pytest
from launching import load
from numpy.testing import assert_array_equal
from programs import canal_case
from toys import canal

import hpc_e4dvar

pytestmark = pytest.mark.slow


def test_the_free_run_is_the_unbroken_run(tmp_path):
    out = hpc_e4dvar.run(canal_case(tmp_path), tmp_path / "out")
    assert_array_equal(load(out.directory).level_free, canal.unbroken(6))
