"""Any bytes give DART's readers a table or an InputError, quickly. Needs `pip install atheris`.

python tests/fuzz_dart.py -max_total_time=60
"""

import sys
import tempfile
import warnings
from pathlib import Path

import atheris
from dart_sequences import as_binary, as_text

with atheris.instrument_imports(include=["hpc_e4dvar.formats.dart"]):
    from hpc_e4dvar.config.sources import Reading
    from hpc_e4dvar.errors import InputError
    from hpc_e4dvar.formats.dart.binary import read_binary
    from hpc_e4dvar.formats.dart.text import read_sequence
    from hpc_e4dvar.formats.mapping import to_model
    from hpc_e4dvar.grid.state import Grid
    from hpc_e4dvar.grid.variables import Axis, Variable

GRID = Grid([Variable("acars_temperature", [Axis("pressure", [1000, 100], "hPa", "vertical")])])


def read(path, data):
    try:
        if b"\0" in data[:4]:
            path.write_bytes(data)
            contents = read_binary(path, Reading(), GRID)
        else:
            contents = read_sequence(path, data.decode("latin-1"), Reading(), GRID)
        table = to_model(contents, Reading(), GRID)
    except InputError:
        return
    assert len(table.value) == len(table.time) == len(table.error)


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    with tempfile.TemporaryDirectory() as folder:
        corpus = Path(folder, "corpus")
        corpus.mkdir()
        for number, seed in enumerate([as_text(), as_binary(), as_binary(">", "f")]):
            (corpus / str(number)).write_bytes(seed)
        arguments = [*sys.argv, "-timeout=5", str(corpus)]
        atheris.Setup(arguments, lambda data: read(Path(folder, "obs_seq"), data))
        atheris.Fuzz()
