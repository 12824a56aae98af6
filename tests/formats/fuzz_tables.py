"""Fuzz the readers of text: any bytes must give a table or an InputError, quickly.

pip install atheris
python tests/formats/fuzz_tables.py CORPUS_FOLDER -max_total_time=120 -timeout=5
"""

import contextlib
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["hpc_e4dvar.formats"]):
    import test_published_tables as samples

    from hpc_e4dvar.config.sources import Sources
    from hpc_e4dvar.errors import InputError
    from hpc_e4dvar.formats import dart, uscrn  # noqa: F401
    from hpc_e4dvar.formats.readers import read_sources
    from hpc_e4dvar.formats.text import delimited  # noqa: F401

SEEDS = [
    *(content for content, _ in samples.STATED if isinstance(content, str)),
    samples.GHCN,
    samples.rdb("1_00060", "EST,1,A") + samples.rdb("2_00060", "PST,Ice,P"),
    "USW00000001202403TMAX  100  S  900 XS" + "-9999   " * 29,
    "N N S 36.6 -97.4 322.0 0.00 0.10 P\n2024/03/01 06:00 0.14 G M\n",
    "step;index;variable;value;error (K);withheld;group\n1;0;air;2,5;1;no;a\n",
    "1 20240601 0100" + " 0" * 35,
    "obs_sequence\nobs_type_definitions\n1\n1 air\nnum_copies: 1 num_qc: 1\nnum_obs: 1 "
    "max_num_obs: 1\nobservation\nQC\nfirst: 1 last: 1\nOBS 1\n2.0\n0\n-1 -1 -1\nobdef\nloc1d\n"
    "0.5\nkind\n1\n0 150000\n1.0\n",
]
KEYS = [{}, *(samples.mapped(name) for name in ("*T*", "*_00060"))]


def read(data):
    path.write_bytes(data)
    for keys in KEYS:
        with contextlib.suppress(InputError):
            read_sources(Sources(files=[path], error=1, **keys), samples.AIR)
    with contextlib.suppress(InputError):
        uscrn.read_station(path)


if __name__ == "__main__":
    corpus = Path(sys.argv[1])
    corpus.mkdir(exist_ok=True)
    for number, seed in enumerate(SEEDS):
        (corpus / f"seed-{number}").write_text(seed, encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        atheris.Setup(sys.argv, read)
        atheris.Fuzz()
