"""Quality flags as numbers and as texts."""

import pytest

from hpc_e4dvar.config.sources import Sources
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.readers import read_sources
from hpc_e4dvar.grid.state import Grid
from hpc_e4dvar.grid.variables import Variable


def kept(tmp_path, flags, **keys):
    path = tmp_path / "table.csv"
    path.write_text("step;value;qc\n" + "".join(f"1;2;{flag}\n" for flag in flags))
    sources = Sources(files=[path], error=1, columns={"flag": "qc"}, **keys)
    fate = read_sources(sources, Grid([Variable("x", [])]))[0].fate
    return [flag for flag, own in zip(flags, fate, strict=True) if own == 0]


@pytest.mark.parametrize(
    ("flags", "keys", "expected"),
    [
        (["", "K", "3", "4"], {}, ["", "3"]),
        (["", "1", "2.0", "3", "8"], {"accept_flags": [1, "2", 8]}, ["1", "2.0", "8"]),
        (["1", "8"], {"accept_flags": [1, 8], "max_flag": 5}, ["1"]),
        (["", "A", "a", "A:e", "A:P"], {"accept_flags": ["", "A", "P"]}, ["", "A", "A:P"]),
    ],
)
def test_accepted_flags(tmp_path, flags, keys, expected):
    assert kept(tmp_path, flags, **keys) == expected


def test_letters_alone_need_a_list(tmp_path):
    with pytest.raises(InputError, match="accept_flags"):
        kept(tmp_path, ["G", "D01"])
