"""`python -m hpc_e4dvar`."""

import sys

from hpc_e4dvar.cli.main import main

sys.exit(main())
