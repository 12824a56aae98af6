"""The members' mean and spread, for result.nc."""

import numpy as np

from hpc_e4dvar.analysis.frames import moments
from hpc_e4dvar.experiment.files.members import MemberFiles


def own_moments(members: MemberFiles) -> np.ndarray:
    """The (2, levels, this rank's rows) mean and spread of the members as they are now."""
    transposer = members.transposer
    own = np.empty((2, members.levels, transposer.rows.count))
    for rows, block in transposer.blocks(members.values):
        own[:, :, transposer.rows.local(rows)] = moments(block)
    return own
