"""The output folder: checked before the work, and changed only when every file is whole."""

import argparse
import hashlib
import json
import os
import platform
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from fracinv.errors import FracinvError, listing, warn
from fracinv.io.files import existing_file, make_folder
from fracinv.ranks import is_first

_PACKAGES = (
    "fracinv",
    "numpy",
    "scipy",
    "scikit-fem",
    "meshio",
    "pymittagleffler",
    "pyamg",
    "cvxopt",
    "petsc4py",
)
_NO_SETTINGS = ("run", "arguments", "warnings")


class Output:
    """The files `names` in a folder, none of which may be one of the `inputs`."""

    def __init__(
        self, folder: str, names: Sequence[str], inputs: Sequence[str | Path] = ()
    ) -> None:
        self.folder = Path(folder)
        self.names = list(names)
        self._inputs = [
            {"path": str(path), "sha256": digest(path)} for path in dict.fromkeys(inputs)
        ]
        for target in (self.folder / name for name in names):
            if os.path.isdir(target):
                raise FracinvError(
                    f"{target} is a folder, so it cannot be written; choose another --out."
                )
            if os.path.exists(target) and self.is_input(target):
                raise FracinvError(
                    f"The output {target} would overwrite an input; choose another --out."
                )
        if not is_first():
            return
        # Try the nearest folder that exists, so that a refusal leaves nothing behind.
        make_folder(
            next(p for p in (self.folder, *self.folder.absolute().parents) if os.path.exists(p))
        )

    @contextmanager
    def staged(self, outdated: Sequence[str] = ()) -> Iterator[Path]:
        """Yield a scratch folder, whose files replace the earlier ones together at the end.

        The `outdated` files of an earlier run are then removed.
        """
        if not is_first():
            with tempfile.TemporaryDirectory() as thrown_away:
                yield Path(thrown_away)
            return
        created = [p for p in (self.folder, *self.folder.parents) if not os.path.exists(p)]
        stage = self.folder / f".fracinv-{uuid.uuid4().hex}"
        try:
            make_folder(self.folder)
            stage.mkdir()
            yield stage
            try:
                self._publish(stage, self.names, outdated)
            except KeyboardInterrupt:
                # It is too late to stop: half of the files would be of another run.
                self._publish(stage, os.listdir(stage), outdated)
        except OSError as error:
            raise FracinvError(
                f"Cannot write into {self.folder}: {error.strerror}; choose another --out."
            ) from error
        except FracinvError as error:
            raise FracinvError(str(error).replace(str(stage), str(self.folder))) from error
        finally:
            shutil.rmtree(stage, ignore_errors=True)
            for folder in created:
                with suppress(OSError):
                    folder.rmdir()  # This fails unless nothing was written.
        print(f"Wrote {', '.join(self.names)} to {self.folder}")
        if outdated:
            print(f"Removed {', '.join(outdated)} of an earlier run")

    def _publish(self, stage: Path, names: Sequence[str], outdated: Sequence[str]) -> None:
        for name in names:
            os.replace(stage / name, self.folder / name)
        for name in outdated:
            (self.folder / name).unlink(missing_ok=True)

    def outdated(self, record: str, key: str, pattern: str) -> list[str]:
        """Return the files that the last run's record lists, and this run will not replace."""
        recorded = []
        with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
            recorded = list(json.loads((self.folder / record).read_bytes())[key]["files"])
        found = sorted(self.folder.glob(pattern))
        others = [path for path in found if path.name not in self.names and path.is_file()]
        outdated = [
            path.name for path in others if path.name in recorded and not self.is_input(path)
        ]
        if kept := [path.name for path in others if path.name not in outdated]:
            warn(
                [f"{self.folder} also holds {listing(kept)}, not of this run; do not mix them up."]
            )
        return outdated

    def is_input(self, path: Path) -> bool:
        return any(path.samefile(each["path"]) for each in self._inputs)

    def _way_back(self) -> str:
        """Return the working folder as seen from this one, so that the two can move together."""
        try:
            return Path(os.path.relpath(os.getcwd(), self.folder.resolve())).as_posix()
        except ValueError:  # They lie on different drives.
            return os.getcwd()

    def provenance(self, options: argparse.Namespace) -> dict[str, Any]:
        """Return what it takes to repeat the run."""
        versions = {"python": platform.python_version()}
        for package in _PACKAGES:
            with suppress(metadata.PackageNotFoundError):
                versions[package] = metadata.version(package)
        settings = {k: v for k, v in vars(options).items() if k not in _NO_SETTINGS}
        return {
            "arguments": options.arguments,
            "settings": settings,
            "started_in": self._way_back(),
            "inputs": self._inputs,
            "versions": versions,
            "warnings": options.warnings,
        }


def digest(path: str | Path) -> str:
    try:
        with existing_file(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise FracinvError(f"Cannot read {path}: {error.strerror}; check its access.") from error
