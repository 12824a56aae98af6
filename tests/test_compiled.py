"""The cache of compiled kernels."""

import pytest
from launching import python

KERNEL = """
from hpc_e4dvar.compiled import kernel

@kernel("float64(float64)")
def twice(x):
    return 2 * x

print(twice(2), sum(twice.stats.cache_hits.values()))
"""


@pytest.mark.slow
def test_two_kinds_of_processor_share_no_cache_file(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNEL)

    def compiled(**settings):
        settings["NUMBA_CACHE_DIR"] = str(tmp_path / "cache")
        return python("kernels.py", cwd=tmp_path, env=settings).stdout

    assert compiled() == compiled(NUMBA_CPU_NAME="generic") == "4.0 0\n"
    assert compiled() == "4.0 1\n"
    assert len(list(tmp_path.glob("cache/*/*.nbi"))) == 2
