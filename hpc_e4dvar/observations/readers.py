"""Reading the files that `[observations]` names."""

from hpc_e4dvar.config.sources import Sources
from hpc_e4dvar.models.grid import Grid
from hpc_e4dvar.observations.delimited import read_table
from hpc_e4dvar.observations.table import Table


def read_sources(sources: Sources, grid: Grid) -> list[Table]:
    """One table for each of `sources.files`, in the model's names and units."""
    tables = []
    for path in sources.files:
        keys = sources.reading(path).model_dump(
            include={"error", "date_order", "encoding", "decimal"}
        )
        tables.append(read_table(path, **keys))
    return tables
