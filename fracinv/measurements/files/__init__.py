"""Fields of a space, to and from files."""
