"""How kernels are compiled."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, TypeVar

import numba
from filelock import FileLock
from llvmlite.binding import Linkage
from numba.core import codegen, compiler
from numba.core.registry import CPUDispatcher

from ksieb_torch.compiled.cache import Cache, writable_folder

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

LONGEST_WAIT = 60.0
# Sums may be reordered, but NaN must stay NaN, so that the checks see it.
OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
INNER: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **OPTIONS}


def entry(function: Callable[..., Result]) -> Callable[..., Result]:
    """A kernel that Python calls, with its named tuples packed. It is cached, and frees the GIL.

    It may return only a number: Numba runs Python to return an array, and mistakes a Ctrl-C there.
    """
    options = {"nopython": True, "nogil": True, "no_cfunc_wrapper": True, **OPTIONS}
    return _Entry(function, targetoptions=options, pipeline_class=_Compiler)


def direct(kernel: Callable[..., Result], *like: Any) -> Callable[..., Result]:
    """An entry's machine code for arguments ``like`` these, which it takes on trust.

    Finding the types of its arguments is a good part of a call for one row.
    """
    dispatcher: Any = kernel
    kinds = tuple(getattr(one, "_numba_type_", None) or numba.typeof(one) for one in like)
    if kinds not in dispatcher.overloads:
        dispatcher.compile(kinds)
    return dispatcher.overloads[kinds].entry_point


def inner(function: Function) -> Function:
    """A kernel that only other kernels call."""
    return numba.njit(**INNER)(function)


def leaf(function: Function) -> Function:
    """An inner kernel that makes no array, and so need not count references to any."""
    return numba.njit(_nrt=False, **INNER)(function)


def inlined(function: Function) -> Function:
    """A leaf whose arguments and results should stay in registers."""
    return numba.njit(_nrt=False, forceinline=True, **INNER)(function)


class _Library(codegen.JITCodeLibrary):
    """An entry's code, which keeps its copies of the inner kernels to itself.

    Otherwise all entries call whichever copy came first. Copies may sum in different orders, so
    the process that compiled would round differently from those that load its code.
    """

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and "ksieb_torch" in function.name:
                function.linkage = Linkage.internal
        super()._optimize_final_module()


class _Compiler(compiler.Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class _Entry(CPUDispatcher):
    def compile(self, sig: Any) -> Any:
        self._cache = Cache(self.py_func)  # Not sooner, so that an import touches no folder.
        with ExitStack() as stack:
            # Of workers that start at once, one compiles and the others load its code.
            with suppress(OSError, NotImplementedError):
                stack.enter_context(FileLock(writable_folder() / "lock", LONGEST_WAIT))
            return super().compile(sig)
