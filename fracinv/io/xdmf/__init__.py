"""XDMF, as FEniCS, meshio and ParaView write it."""
