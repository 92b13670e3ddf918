"""A folder of results that only ever replaces files it wrote itself.

A manifest holds the digest of each such file. New results are made in a hidden folder and renamed
into place together, so a full disk or an interrupt leaves the earlier ones whole.
"""

import errno
import hashlib
import itertools
import json
import os
import re
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hjb import InputError
from hjb._internal.common import replacing

FORMAT_VERSION = 1
HIDDEN = ".hjb-results"


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def safe_names(names: Iterable[str]) -> list[str]:
    """Distinct file names for users' names, even on a disk that ignores case."""
    taken: dict[str, str] = {}
    for name in names:
        stem = re.sub(r"[^\w-]+", "_", name)[:50].strip("_-") or "unnamed"
        spare = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
        free = next(other for other in spare if other.casefold() not in taken)
        taken[free.casefold()] = free
    return list(taken.values())


def link(source: Path, target: Path) -> None:
    """A second name for a file, or a copy on a disk without hard links."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


@contextmanager
def open_folder(path: Path) -> Iterator["OutputFolder"]:
    """The folder, made if need be, and held against other runs until the block ends."""
    try:
        if (path / HIDDEN).is_symlink():
            raise OSError(errno.EEXIST, f"its {HIDDEN} is a link")
        (path / HIDDEN).mkdir(parents=True, exist_ok=True)
        lock = (path / HIDDEN / "lock").open("a")
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise InputError(
            f"{path} cannot be the output folder ({error.strerror}). Choose another."
        ) from None
    with lock:
        _hold(lock.fileno(), path)
        folder = OutputFolder(path)
        try:
            yield folder
        finally:
            shutil.rmtree(folder.scratch, ignore_errors=True)


def _hold(descriptor: int, path: Path) -> None:
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"another run is writing to {path}. Wait, or choose another.") from None
    except OSError:  # some network disks have no locks
        return


class OutputFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoints = path / HIDDEN / "checkpoints"
        self.scratch = path / HIDDEN / "scratch"
        self._manifest = path / HIDDEN / "manifest.json"
        self._ours = self._read_manifest()
        shutil.rmtree(self.scratch, ignore_errors=True)  # a killed run leaves it

    def new_scratch(self, name: str) -> Path:
        (self.scratch / name).mkdir(parents=True)
        return self.scratch / name

    def check_free(self, names: Iterable[str]) -> None:
        """Raise if writing any of these files would destroy one that is not ours."""
        for name in names:
            target = self.path / name
            folders = [self.path / parent for parent in Path(name).parents]
            blocked = [path for path in folders if os.path.lexists(path) and not path.is_dir()]
            if target.is_dir() or (os.path.lexists(target) and name not in self._ours):
                blocked.append(target)
            if blocked:
                raise InputError(
                    f"{blocked[0]} is in the way, and hjb did not write it. "
                    "Move it, or choose another output folder."
                )

    def publish(self, staged: Path) -> list[str]:
        """Put the files of `staged` in place of the earlier results. Returns any warnings."""
        files = sorted(path for path in staged.rglob("*") if path.is_file())
        new = {path.relative_to(staged).as_posix(): [digest(path)] for path in files}
        self.check_free(new)
        for name in new:
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        warnings = [self._set_aside(name) for name in new if self._edited(name)]
        stale = [name for name in self._ours if name not in new and not self._edited(name)]
        # Either version of a file is ours until the renaming is over.
        self._write_manifest(self._ours | {n: self._ours.get(n, []) + new[n] for n in new})
        for name in new:
            os.replace(staged / name, self.path / name)
        for name in stale:
            (self.path / name).unlink(missing_ok=True)
            with suppress(OSError):
                (self.path / name).parent.rmdir()  # only if empty
        self._write_manifest(new)
        return warnings

    def _edited(self, name: str) -> bool:
        path = self.path / name
        return os.path.lexists(path) and not (path.is_file() and digest(path) in self._ours[name])

    def _set_aside(self, name: str) -> str:
        path = self.path / name
        spare = (path.with_stem(f"{path.stem}.edited-{number}") for number in itertools.count(1))
        kept = next(other for other in spare if not os.path.lexists(other))
        path.rename(kept)
        return f"{path} had been changed, so it is kept as {kept.name}."

    def _read_manifest(self) -> dict[str, list[str]]:
        """The files that are ours. A damaged manifest claims none."""
        try:
            files = json.loads(self._manifest.read_bytes())["files"]
            root = self.path.resolve()
            return {
                name: list(digests)
                for name, digests in files.items()
                if (root / name).parent.resolve().is_relative_to(root)
            }
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return {}

    def _write_manifest(self, files: dict[str, list[str]]) -> None:
        with replacing(self._manifest) as scratch:
            scratch.write_text(json.dumps({"format_version": FORMAT_VERSION, "files": files}))
        self._ours = files
