"""How kernels are compiled, and where the machine code is kept."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from filelock import FileLock
from llvmlite.binding import Linkage
from numba.core import caching, codegen, compiler, config
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.misc.appdirs import AppDirs

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

PACKAGE = Path(__file__).parents[1]
SOURCES = ("compiled", "functional", "exploration")
"""The packages whose code or constants end up in the kernels."""
LONGEST_WAIT = 60.0
# Sums may be reordered, but NaN must stay NaN, so that the checks see it.
OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
INNER: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **OPTIONS}


def entry(function: Callable[..., Result]) -> Callable[..., Result]:
    """A kernel that Python calls, with named tuples in boxes. It is cached, and frees the GIL.

    It may return only a number: Numba runs Python to return an array, and mistakes a Ctrl-C there.
    """
    options = {"nopython": True, "nogil": True, "no_cfunc_wrapper": True, **OPTIONS}
    return _Entry(function, targetoptions=options, pipeline_class=_Compiler)


def inner(function: Function) -> Function:
    """A kernel that only other kernels call."""
    return numba.njit(**INNER)(function)


def leaf(function: Function) -> Function:
    """An inner kernel that makes no array, and so need not count references to any."""
    return numba.njit(_nrt=False, **INNER)(function)


def inlined(function: Function) -> Function:
    """A leaf whose arguments and results should stay in registers."""
    return numba.njit(_nrt=False, forceinline=True, **INNER)(function)


@cache
def cache_folder() -> Path:
    """The first folder that holds this version's code already, or else that can be written to.

    Numba's own choice would pass over a read-only folder, and miss a change to an inner kernel.
    """
    sources = sorted(path for name in SOURCES for path in (PACKAGE / name).rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    digest.update(f"{numba.__version__} {config.BOUNDSCHECK}".encode())
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    homes = [PACKAGE / "compiled" / "__pycache__", AppDirs("numba", False).user_cache_dir]
    folders = [
        Path(home, f"ksieb-{digest.hexdigest()[:16]}") for home in ([chosen] if chosen else homes)
    ]
    for folder in folders:
        with suppress(OSError):
            if any(folder.glob("*.nbi")):
                return folder
    for folder in folders:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return folders[0]


class _Locator(caching.InTreeCacheLocator):
    def get_cache_path(self) -> str:
        return str(cache_folder())

    def get_source_stamp(self) -> str:
        return cache_folder().name

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "_Locator":
        return cls(py_func, py_file)


class _Located(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _Cache(caching.FunctionCache):
    """A cache that cannot be read or written costs time, and is no error."""

    _impl_class = _Located

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            # Numba's own method would first import its whole compiler, and SciPy's BLAS.
            rtsys.initialize(target_context)
            if loaded := self._load_overload(sig, target_context):
                return loaded
        return _say_why_it_waits()

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class _Library(codegen.JITCodeLibrary):
    """An entry's code, which keeps its copies of the inner kernels to itself.

    Otherwise all entries call whichever copy came first. Copies may sum in different orders, so
    the process that compiled would round differently from those that load its code.
    """

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and PACKAGE.name in function.name:
                function.linkage = Linkage.internal
        super()._optimize_final_module()


class _Compiler(compiler.Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class _Entry(CPUDispatcher):
    def compile(self, sig: Any) -> Any:
        self._cache = _Cache(self.py_func)  # Not sooner, so that an import touches no folder.
        with ExitStack() as stack:
            # Of workers that start at once, one compiles and the others load its code.
            with suppress(OSError, NotImplementedError):
                stack.enter_context(FileLock(cache_folder() / "lock", LONGEST_WAIT))
            return super().compile(sig)


@cache
def _say_why_it_waits() -> None:
    if sys.stderr and sys.stderr.isatty():
        print("ksieb_torch is compiling for this machine, which it does once.", file=sys.stderr)
