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


@pytest.mark.slow
def test_compiling_is_announced_once_where_notices_are_shown_and_loading_is_not(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNEL)
    (tmp_path / "others.py").write_text(KERNEL)
    (tmp_path / "unseen.py").write_text(KERNEL)
    code = (
        "from hpc_e4dvar.notices import showing_notices\n"
        "with showing_notices(False): import unseen\n"
        "print('shown', file=__import__('sys').stderr)\n"
        "with showing_notices(True): import kernels, others"
    )
    settings = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (python("-c", code, cwd=tmp_path, env=settings).stderr for _ in range(2))
    assert [line.split(",")[0] for line in first.splitlines()] == ["shown", "Compiling kernels"]
    assert second == "shown\n"
