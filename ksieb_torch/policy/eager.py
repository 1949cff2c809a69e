"""Keeping ``torch.compile`` out of a policy, whose kernels need the addresses of real arrays."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from torch.compiler import disable, is_dynamo_compiling

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def eager(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """``torch.compiler.disable``, without its second of imports for those who never compile."""

    @wraps(method)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        if is_dynamo_compiling():
            return disable(method)(*arguments, **named)
        return method(*arguments, **named)

    return call
