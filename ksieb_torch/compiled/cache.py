"""Where machine code is kept. It is read from any of a few folders, and written to the first that
allows it, so a read-only image that lacks some code for this processor compiles that only once.
"""

import hashlib
import inspect
import os
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, config
from numba.core.runtime import rtsys
from numba.misc.appdirs import AppDirs

from ksieb_torch.compiled import constants

SOURCES = Path(__file__).parent


@cache
def folders() -> list[Path]:
    """Named after all the kernels, since Numba's own name would miss a change to an inner one."""
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(SOURCES.glob("*.py"))))
    numbers = {name: value for name, value in vars(constants).items() if name.isupper()}
    for function in filter(inspect.isfunction, vars(constants).values()):
        digest.update(inspect.getsource(function).encode())
    digest.update(f"{numbers} {numba.__version__} {config.BOUNDSCHECK}".encode())
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    usual = [SOURCES / "__pycache__", AppDirs("numba", False).user_cache_dir]
    homes = [chosen] if chosen else usual
    return [Path(home, f"ksieb-{digest.hexdigest()[:16]}") for home in homes]


@cache
def writable_folder() -> Path:
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return folders()[0]


def folder_with_code() -> Path:
    """The one that is written to, unless it is empty and another is not."""
    written = writable_folder()
    return next((one for one in (written, *folders()) if any(one.glob("*.nbc"))), written)


class _Locator(caching.InTreeCacheLocator):
    def get_cache_path(self) -> str:
        return str(writable_folder())

    def get_source_stamp(self) -> str:
        return writable_folder().name

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "_Locator":
        return cls(py_func, py_file)


class _Located(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class Cache(caching.FunctionCache):
    """A cache that cannot be read or written costs time, and is no error."""

    _impl_class = _Located

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        for folder in folders():
            with suppress(Exception):
                # Numba's own method would first import its whole compiler, and SciPy's BLAS.
                rtsys.initialize(target_context)
                self._turn_to(folder)
                if loaded := self._load_overload(sig, target_context):
                    return loaded
        return _say_why_it_waits()

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            self._turn_to(writable_folder())
            super().save_overload(sig, data)

    def _turn_to(self, folder: Path) -> None:
        name = self._impl.filename_base
        self._cache_file = caching.IndexDataCacheFile(str(folder), name, folder.name)


@cache
def _say_why_it_waits() -> None:
    if sys.stderr and sys.stderr.isatty():
        print("ksieb_torch is compiling for this machine, which it does once.", file=sys.stderr)
