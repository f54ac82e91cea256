"""The output folder: checked before the work, and changed only when every file is whole.

A ledger in the folder has the checksums of each run's files. A new run takes the place of every
run with which it shares a file's name, and touches no file that the ledger does not vouch for.
"""

import argparse
import hashlib
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from fracinv.errors import FracinvError, listing, warn
from fracinv.io.files import existing_file, make_folder
from fracinv.ranks import is_first

_LEDGER = ".fracinv-outputs.json"
# The checksum of each file of a run, by its name.
_Run = dict[str, str]


def add_output(parser: argparse.ArgumentParser, **out: Any) -> None:
    parser.add_argument("--out", metavar="DIR", **out)
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="also replace files that no earlier run wrote, or that have changed since",
    )


class Output:
    """The files `names` in the folder ``--out``, none of which may be one of the `inputs`.

    Other files that match a pattern in `alike` might pass for this run's, and draw a warning.
    """

    def __init__(
        self,
        options: argparse.Namespace,
        names: Sequence[str],
        inputs: Sequence[str | Path] = (),
        alike: Sequence[str] = (),
    ) -> None:
        self.folder = Path(options.out)
        self.inputs = {str(path): digest(path) for path in inputs}
        self._names = list(names)
        self._may_overwrite = options.overwrite
        for target in (self.folder / name for name in names):
            if os.path.isdir(target):
                raise FracinvError(
                    f"{target} is a folder, so it cannot be written; choose another --out."
                )
            if self._is_input(target):
                raise FracinvError(
                    f"The output {target} would overwrite an input; choose another --out."
                )
        displaced = self._displaced()
        others = {path.name for pattern in alike for path in self.folder.glob(pattern)}
        if others := {n for n in others - set(displaced) if not self._is_input(self.folder / n)}:
            warn([f"{self.folder} also holds {listing(sorted(others))}, not of this run."])
        if is_first():
            # Try the nearest folder that exists, so that a refusal leaves nothing behind.
            make_folder(next(filter(os.path.exists, self._folders())))

    def _folders(self) -> list[Path]:
        return [self.folder, *self.folder.absolute().parents]

    def _is_input(self, path: Path) -> bool:
        return os.path.exists(path) and any(map(path.samefile, self.inputs))

    def _runs(self) -> list[_Run]:
        """Return the runs in the ledger. One that is missing or damaged vouches for nothing."""
        with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
            return list(map(dict, json.loads((self.folder / _LEDGER).read_bytes())["runs"]))
        return []

    def _displaced(self) -> list[str]:
        """Return the files that this run replaces or removes, unless that would lose one."""
        recorded: _Run = {}
        for run in self._runs():
            if run.keys() & self._names:
                recorded |= run
        present = sorted(filter(os.path.isfile, self.folder.glob("*")))
        paths = [path for path in present if path.name in self._names or path.name in recorded]
        paths = [path for path in paths if not self._is_input(path)]
        foreign = [path.name for path in paths if recorded.get(path.name) != digest(path)]
        if foreign and not self._may_overwrite:
            raise FracinvError(
                f"This run would replace or remove {listing(foreign, 8)} in {self.folder}, which "
                "no earlier run recorded as they are now; choose another --out, or pass "
                "--overwrite to give them up."
            )
        return [path.name for path in paths]

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """Yield a scratch folder, whose files replace the earlier ones together at the end."""
        if not is_first():
            with tempfile.TemporaryDirectory() as thrown_away:
                yield Path(thrown_away)
            return
        created = [folder for folder in self._folders() if not os.path.exists(folder)]
        stage = self.folder / f".fracinv-{uuid.uuid4().hex}"
        try:
            make_folder(self.folder)
            stage.mkdir()
            yield stage
            displaced = self._displaced()
            self._publish(stage, displaced)
        except OSError as error:
            raise FracinvError(
                f"Cannot write into {self.folder}: {error.strerror}; close any program that holds "
                "a file there open, or choose another --out."
            ) from error
        except FracinvError as error:
            raise FracinvError(str(error).replace(str(stage), str(self.folder))) from error
        finally:
            shutil.rmtree(stage, ignore_errors=True)
            for folder in created:
                with suppress(OSError):
                    folder.rmdir()  # This fails unless nothing was written.
        print(f"Wrote {', '.join(self._names)} to {self.folder}")
        if removed := [name for name in displaced if name not in self._names]:
            print(f"Removed {', '.join(removed)} of an earlier run")

    def _publish(self, stage: Path, displaced: list[str]) -> None:
        """Move the earlier files aside and the new ones in. If one move fails, undo them all."""
        runs = [run for run in self._runs() if not run.keys() & self._names]
        runs.append({name: digest(stage / name) for name in self._names})
        (stage / _LEDGER).write_text(json.dumps({"format_version": 1, "runs": runs}, indent=1))
        aside = stage.with_name(f"{stage.name}-earlier")
        moves = [(self.folder / name, aside / name) for name in displaced]
        moves += [(stage / name, self.folder / name) for name in self._names]
        with ExitStack() as undo:
            aside.mkdir()
            undo.callback(aside.rmdir)
            for source, target in moves:
                undo.callback(_move_back, source, target)
                os.replace(source, target)
            os.replace(stage / _LEDGER, self.folder / _LEDGER)
            undo.pop_all()
        shutil.rmtree(aside, ignore_errors=True)


def _move_back(source: Path, target: Path) -> None:
    if not os.path.lexists(source):
        os.replace(target, source)


def digest(path: str | Path) -> str:
    try:
        with existing_file(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise FracinvError(f"Cannot read {path}: {error.strerror}; check its access.") from error
