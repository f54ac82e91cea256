"""Reading files with clear refusals, and writing them atomically."""

import os
import shutil
import signal
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from charset_normalizer import from_bytes

from fracinv.arrays import PathLike
from fracinv.errors import FracinvError, collected_warnings, warn

# The signals that ask a process to end, and by default end it without any clearing up.
_TERMINATIONS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
# The first of these that fits is taken. The library's own favourite garbles short texts in UTF-8.
# The last has a letter for every byte, so another code page spoils only the spelling of names.
_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_16_le", "utf_32", "cp437"]


def existing_file(path: PathLike) -> Path:
    """Return the path of a file that is there."""
    if not isinstance(path, str | os.PathLike):
        raise FracinvError(f"Expected the path of a file, not {path!r:.60}.")
    if not os.path.isfile(path):
        cause = "is not a regular file" if os.path.exists(path) else "does not exist"
        raise FracinvError(f"{path} {cause}; check the path.")
    return Path(path)


def read_bytes(path: PathLike) -> bytes:
    """Return a file's content."""
    try:
        return existing_file(path).read_bytes()
    except OSError as error:
        raise FracinvError(f"Cannot read {path}: {error.strerror}; check its access.") from error


def decoded(content: bytes) -> str:
    """Return the text of a whole file."""
    matches = from_bytes(content, cp_isolation=_ENCODINGS, threshold=1)
    if not matches:
        raise FracinvError("This is not a text file; save it as text in UTF-8.")
    return str(min(matches, key=lambda match: _ENCODINGS.index(match.encoding)))


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name in front of any refusal."""
    try:
        yield
    except FracinvError as error:
        raise FracinvError(f"{path}: {error}") from error.__cause__


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Put the file's name in front of any refusal, and of any warning."""
    with naming(path), collected_warnings() as doubts:
        yield
    warn(f"{path}: {doubt}" for doubt in doubts)


@contextmanager
def on_termination(handler: Callable[[int], None]) -> Iterator[None]:
    """Handle the signals to terminate for a while, unless the program has its own way with them."""
    is_main = threading.current_thread() is threading.main_thread()
    taken = [n for n in _TERMINATIONS if is_main and signal.getsignal(n) == signal.SIG_DFL]
    try:
        for number in taken:
            signal.signal(number, lambda received, _: handler(received))
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def _cleared(scratch: Path) -> Iterator[None]:
    """If the writing breaks off, remove the scratch file and what a library wrote beside it."""

    def clear_and_end(number: int) -> None:
        clear()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    def clear() -> None:
        with suppress(OSError):
            for file in scratch.parent.glob(f"{scratch.stem}*"):
                file.unlink()

    with on_termination(clear_and_end):
        try:
            yield
        except BaseException:
            clear()
            raise


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` once it is whole."""
    target = Path(os.path.realpath(path))
    if not os.path.isdir(target.parent):
        raise FracinvError(f"Cannot write {path}: the folder does not exist; create it first.")
    if os.path.exists(target) and not os.path.isfile(target):
        raise FracinvError(f"Cannot write {path}: it is a folder or a device; name a file.")
    scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        with _cleared(scratch):
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            if target.is_file():
                shutil.copymode(target, scratch)
            os.replace(scratch, target)
    except OSError as error:
        raise FracinvError(
            f"Cannot write {path}: {error.strerror or error}; free some space or choose another "
            "place. An earlier file of that name is unchanged."
        ) from error


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as scratch:
        scratch.write_bytes(text.encode())


def make_folder(path: PathLike) -> Path:
    """Create a folder if need be, and make sure that it takes files."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path):
            return Path(path)
    except OSError as error:
        cause = "it is a file" if os.path.isfile(path) else error.strerror
        raise FracinvError(
            f"Cannot write into the folder {path}: {cause}; choose another."
        ) from error
