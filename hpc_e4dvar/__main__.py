"""`python -m hpc_e4dvar`."""

from hpc_e4dvar.cli.main import program

program()
