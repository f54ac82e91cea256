"""The names of what can be recovered."""

FIELDS = ("initial", "source", "velocity")
COEFFICIENTS = ("diffusivity", "reaction", "capacity")
BOTH = ("initial", "source")
# The name of the source's history, and what precedes a boundary's name in that of its history.
SOURCE_PROFILE = "source_profile"
BOUNDARY = "boundary:"


def is_history(name: object) -> bool:
    return isinstance(name, str) and (name == SOURCE_PROFILE or name.startswith(BOUNDARY))


def title_of(name: str) -> str:
    """Return what a printout or a picture calls an unknown."""
    if name.startswith(BOUNDARY):
        return f"profile on boundary {name.removeprefix(BOUNDARY)!r}"
    return {"initial": "initial value", SOURCE_PROFILE: "source profile"}.get(name, name)
