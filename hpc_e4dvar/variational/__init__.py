"""4D-Var with an adjoint, in the full space or in that of POD modes, and 3D-Var."""
