"""What each rank runs for one point of a scaling study: CONFIG.toml FOLDER.

An untimed window comes first, in the same process, so that neither compiling nor loading compiled
code is counted. A JAX model is still traced anew.

With one argument, the ranks only look for that file, to show that they share its folder.
"""

import gc
import sys
import tempfile
from pathlib import Path

from hpc_e4dvar.errors import Error, InputError, describe
from hpc_e4dvar.parallel.launch import launched_rank, preset, preset_threads


def main(file: str, folder: str | None = None) -> int:
    """Leave the timed run in `folder`, and return the exit status."""
    preset_threads()
    try:
        if folder is None:
            _look_for(Path(file))
            return 0
        with tempfile.TemporaryDirectory() as private:
            # JAX compiles for each new model object, unless it has a cache.
            preset(JAX_COMPILATION_CACHE_DIR=private)
            preset(JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0")
            _run_twice(Path(file), folder)
    except (Exception, KeyboardInterrupt) as error:
        if launched_rank() == 0:
            print(describe(error), file=sys.stderr, flush=True)
        return error.status if isinstance(error, Error) else 1
    return 0


def _look_for(mark: Path) -> None:
    from hpc_e4dvar.experiment.claim import require_seen
    from hpc_e4dvar.parallel.connect import connect

    with connect() as world:
        require_seen(world, mark)


def _run_twice(config: Path, folder: str) -> None:
    from hpc_e4dvar.experiment.run import run

    try:
        run(config, folder, overrides={"window.count": 1})
    except InputError:  # a first window with no observations is refused on its own
        run(config, folder, overwrite=True)
    gc.collect()
    run(config, folder, overwrite=True)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
