"""Meshes: building, cleaning, checking and searching them."""
