"""Learns what kind of noise the data have, from fits of any kind."""
