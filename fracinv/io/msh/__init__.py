"""The MSH format of gmsh."""
