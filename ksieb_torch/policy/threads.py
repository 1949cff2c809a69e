"""Keeping a refit's small operations off torch's pool of threads."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache

import torch
from threadpoolctl import ThreadpoolController


def one_thread() -> AbstractContextManager[object]:
    """On a busy machine, each operation that is shared out would wait for a core.

    This binds the calling thread alone. ``torch.set_num_threads`` would also bind, for good, any
    that the user starts meanwhile.
    """
    return nullcontext() if torch.get_num_threads() == 1 else _openmp().limit(limits=1)


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")
