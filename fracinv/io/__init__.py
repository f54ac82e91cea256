"""File formats. Everything here works on plain arrays."""
