"""One self-contained HTML page, and its plots as PNG, for a run or a study."""

from pathlib import Path

from hpc_e4dvar.errors import InputError
from hpc_e4dvar.report.drawing import styled
from hpc_e4dvar.report.run_files import holds_run, open_run
from hpc_e4dvar.report.run_page import run_page
from hpc_e4dvar.report.study_page import study_page


def write_report(folder: Path, output: Path | None = None) -> Path:
    """Report on `folder`, into `output` or else the folder itself. Returns the page's path."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Name the folder of a run or a study.")
    with styled():
        if (folder / "study.json").exists():
            page = study_page(folder)
        elif holds_run(folder):
            with open_run(folder) as run:
                page = run_page(run)
        else:
            raise InputError(
                f"{folder} has neither result.nc nor study.json. Name the folder that `run`, "
                "`sweep`, `reproduce` or `scale` wrote to."
            )
    return page.write(output or folder)
