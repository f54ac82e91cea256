"""Simplicial meshes: building, cleaning, checking and searching them."""
