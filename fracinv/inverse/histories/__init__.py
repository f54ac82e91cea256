"""Unknown profiles in time: of the source, or of a boundary condition."""
