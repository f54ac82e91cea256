"""Objects that refuse to change, so that whatever was cached from them stays true."""

from typing import Any, ClassVar

from fracinv.errors import FracinvError


class ReadOnlyError(FracinvError, AttributeError):
    """An attempt to change an attribute that results depend on."""


class Immutable:
    """Lets each attribute in `_read_only` be set once. A subclass's own attributes stay free."""

    _read_only: ClassVar[tuple[str, ...]] = ()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._read_only and vars(self).get(name, value) is not value:
            raise self._refusal(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if name in self._read_only:
            raise self._refusal(name)
        super().__delattr__(name)

    def _refusal(self, name: str) -> ReadOnlyError:
        kind = type(self).__name__
        return ReadOnlyError(
            f"{kind}.{name} cannot be changed, since what was computed from it is kept; make a "
            f"new {kind}."
        )
