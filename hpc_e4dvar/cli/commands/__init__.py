"""Each module here is the command of that name, and its docstring is that command's help.

It has `add_arguments(parser)` and `execute(arguments)`, which may return an exit status. It
imports what it needs only in `execute`, so that `--help` is quick and needs no MPI.
"""
