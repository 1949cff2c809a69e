"""Keeping a policy's operations off torch's pool of threads, and out of ``torch.compile``."""

import ctypes
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import torch
from threadpoolctl import ThreadpoolController
from torch.compiler import disable, is_dynamo_compiling

from ksieb_torch.policy.devices import beside_input

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_is_forked = False


def on_one_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """On a busy machine, each small operation that is shared out would wait for a core.

    This binds the calling thread alone. ``torch.set_num_threads`` would also bind, for good, any
    that the user starts meanwhile.
    """

    @wraps(function)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        if (usual := torch.get_num_threads()) == 1:
            return function(*arguments, **named)
        usual_in_mkl = _set_mkl_threads()(1)
        try:
            _set_openmp_threads(1)
            return function(*arguments, **named)
        finally:
            _set_openmp_threads(usual)
            _set_mkl_threads()(usual_in_mkl)

    return call


def public(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For what users call. It runs outside a compiled graph, as kernels need real addresses.

    In a forked process it keeps to one thread: OpenMP would wait there for the parent's threads.
    """
    alone = on_one_thread(method)

    def from_the_cpu(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        result = (alone if _is_forked else method)(*arguments, **named)
        return beside_input(result, [*arguments, *named.values()])

    @wraps(method)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        run = alone if _is_forked else method
        if arguments and getattr(arguments[0], "keep_on_cpu", False) is True:
            run = from_the_cpu
        # As a decorator, `disable` would cost a second of imports to those who never compile.
        if is_dynamo_compiling():
            return disable(run)(*arguments, **named)
        return run(*arguments, **named)

    return call


def needs_care() -> bool:
    """Whether :func:`public` has anything to do, for a policy that is not kept on the CPU.

    Passing arguments through it is a tenth of a round, so a round's two calls ask this first.
    """
    return _is_forked or is_dynamo_compiling()


def _set_openmp_threads(count: int) -> None:
    for library in _openmp_libraries():
        library.set_num_threads(count)


@cache
def _openmp_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="openmp").lib_controllers


@cache
def _set_mkl_threads() -> Callable[[int], int]:
    """It returns the setting before. Torch has MKL built in, where threadpoolctl cannot see it."""
    for library in Path(torch.__file__).with_name("lib").glob("*torch_cpu.*"):
        with suppress(AttributeError, OSError):
            return ctypes.CDLL(str(library)).MKL_Set_Num_Threads_Local
    return lambda count: 0


def _note_fork() -> None:
    global _is_forked
    _is_forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
