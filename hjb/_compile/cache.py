"""Compiled code on disk: one checksummed file for each function, written atomically.

numba's own cache misses edits to a callee in another file, and raises on a damaged or read-only
folder. Here either costs only the time to compile again.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
from pathlib import Path
from typing import Any

import numba
from numba.core import compiler, serialize, sigutils

from hjb._atomic import replacing


def cache_folder() -> Path:
    if chosen := os.environ.get("HJB_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "hjb"


@functools.cache
def module_digest(name: str) -> str:
    """A hash of a module's source, its constants, and the compiled code that it imports."""
    module = sys.modules[name]
    digest = hashlib.sha256(Path(str(module.__file__)).read_bytes())
    for key, value in vars(module).items():
        if key.isupper() and isinstance(value, int | float):
            digest.update(repr(value).encode())
        compiled = getattr(value, "py_func", None) or getattr(value, "_defn", None)
        if isinstance(value, type) and issubclass(value, tuple):
            compiled = value  # the order of a named tuple's fields is compiled in
        if compiled is not None and compiled.__module__ != name:
            digest.update(module_digest(compiled.__module__).encode())
    return digest.hexdigest()


class DiskCache:
    """What a numba dispatcher asks of its cache."""

    cache_path = None

    def __init__(self, module: str, function: str, digest: str | None = None) -> None:
        self.module, self.function, self.digest = module, function, digest

    def _path(self, signature: Any, codegen: Any) -> Path:
        arguments, _ = sigutils.normalize_signature(signature)
        key = (
            self.digest or module_digest(self.module),
            module_digest("hjb._compile.jit"),
            str(arguments),
            codegen.magic_tuple(),
            numba.__version__,
            sys.version,
        )
        name = hashlib.sha256(repr(key).encode()).hexdigest()[:32]
        return cache_folder() / f"{self.function}-{name}.bin"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with contextlib.suppress(OSError):
            stored = self._path(signature, context.codegen()).read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return compiler.CompileResult._rebuild(context, *pickle.loads(stored[32:]))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        payload = serialize.dumps(compiled._reduce())
        path = self._path(signature, compiled.codegen)
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            with replacing(path) as scratch:
                scratch.write_bytes(hashlib.sha256(payload).digest() + payload)
