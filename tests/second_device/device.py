"""A second device that holds real numbers, and applies CUDA's rules for mixing with the host.

Refused, as on CUDA: ``.numpy()`` and ``np.asarray``; a CPU tensor with any axis among a device
operator's arguments; a 0-d CPU tensor outside pointwise operators; a device index into a CPU
tensor; a CPU generator; and integer matrix products.

Importing this module registers the device with torch for good.
"""

from functools import cache

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("gpu")
torch._C._set_only_lift_cpu_tensors(True)

aten = torch.ops.aten
DEVICE = torch.device("gpu", 0)
CPU = torch.device("cpu")
HOOKS = {}
"""For an operator, a function of its result and its arguments that gives the result to return."""

INDEXING = {aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_}
TAKES_SCALARS = {aten.fill_, aten.masked_fill, aten.masked_fill_, aten.where, aten.index_fill_}
PRODUCTS = {aten.mm, aten.bmm, aten.mv, aten.dot, aten.addmm, aten.baddbmm, aten.addmv}
FACTORIES = (
    *(aten.empty.memory_format, aten.empty_strided.default, aten.eye.default, aten.eye.m),
    *(aten.arange.default, aten.arange.start, aten.arange.start_step),
    *(aten.linspace.default, aten.logspace.default),
    *(aten.tril_indices.default, aten.triu_indices.default),
)


def is_excused():
    """Whether the code that has just broken a rule may go on. A test may replace this."""
    return False


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = held.shape, held.stride(), held.storage_offset()
        with torch._C._InferenceMode(held.is_inference()):
            self = cls._make_wrapper_subclass(cls, *layout, dtype=held.dtype, device=DEVICE)
        self.held = held
        return self

    def __repr__(self):
        return repr(self.held)

    def __format__(self, spec):
        return format(self.held, spec)

    def __reduce_ex__(self, _):
        return _rebuilt, (self.held,)

    def __deepcopy__(self, _):
        return self.detach().clone()

    def tolist(self):
        return self.held.tolist()

    def numpy(self, *, force=False):
        if not (force or is_excused()):
            raise TypeError("can't convert gpu:0 device type tensor to numpy. Use Tensor.cpu()")
        return self.held.numpy(force=True).copy()

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if _is_composite(operator):
            return operator._op_dk(torch._C.DispatchKey.CompositeImplicitAutograd, *args, **kwargs)
        packet = operator.overloadpacket
        leaves = _leaves([*args, *kwargs.values()])
        broken_rule = _broken_rule(operator, args, leaves)
        if broken_rule and not is_excused():
            raise RuntimeError(broken_rule)

        destination = kwargs.get("device") or DEVICE
        if "device" in kwargs and destination.type == DEVICE.type:
            kwargs["device"] = CPU
        held_args = _mapped(_held, args)
        held_kwargs = {name: _mapped(_held, value) for name, value in kwargs.items()}
        with torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.ADInplaceOrView, False):
            result = operator(*held_args, **held_kwargs)
        if packet in HOOKS:
            result = HOOKS[packet](result, *held_args, **held_kwargs)
        if destination.type != DEVICE.type:
            return result
        written = leaves if operator._schema.is_mutable else []
        return _mapped(lambda value: _wrapped(value, written), result)


@cache
def _is_composite(operator):
    key = "CompositeImplicitAutograd"
    return torch._C._dispatch_has_kernel_for_dispatch_key(operator.name(), key)


def _leaves(values):
    """An operator's arguments nest one level deep at most. Torch's own walk is far slower."""
    nested = (value if isinstance(value, list | tuple) else [value] for value in values)
    return [leaf for group in nested for leaf in group]


def _mapped(function, value):
    if isinstance(value, list | tuple):
        results = [_mapped(function, each) for each in value]
        return results if isinstance(value, list) else tuple(results)
    return function(value)


def _held(value):
    return getattr(value, "held", value)


def _wrapped(value, written):
    """An operator that works in place gives back the very tensor that it was given."""
    if not isinstance(value, torch.Tensor):
        return value
    for given in written:
        if _held(given) is value:
            if (given.shape, given.stride()) != (value.shape, value.stride()):
                with torch._C._DisableTorchDispatch():
                    given.data = OnDevice(value)
            return given
    return OnDevice(value)


def _broken_rule(operator, args, leaves):
    packet = operator.overloadpacket
    if packet is aten.copy_:
        return None
    tensors = (leaf for leaf in leaves if isinstance(leaf, torch.Tensor))
    on_host = [tensor for tensor in tensors if not isinstance(tensor, OnDevice)]
    if packet in INDEXING:
        if not isinstance(args[0], OnDevice):
            return "indices should be either on cpu or on the same device as the indexed tensor"
        indices = set(map(id, args[1]))
        on_host = [tensor for tensor in on_host if tensor.ndim and id(tensor) not in indices]
    elif on_host and (torch.Tag.pointwise in operator.tags or packet in TAKES_SCALARS):
        written = args[0] if operator._schema.is_mutable else None
        on_host = [tensor for tensor in on_host if tensor.ndim or tensor is written]
    if on_host:
        return f"Expected all tensors to be on the same device, in {operator}"
    if torch.Generator in map(type, leaves):
        return "Expected a 'gpu' device type for generator but found 'cpu'"
    if packet in PRODUCTS and not args[0].is_floating_point():
        return f"{operator} is not implemented for {args[0].dtype} on CUDA"
    return None


def _rebuilt(held):
    return OnDevice(held)


def _factory(operator):
    def make(*args, **kwargs):
        return OnDevice(operator(*args, **kwargs | {"device": CPU, "pin_memory": None}))

    return make


def _copy_from(source, target, non_blocking=False):
    """For the places where torch turns Python's dispatch off, as in ``tensor[[0, 1]]``."""
    _held(target).copy_(_held(source))
    return target


torch.serialization.add_safe_globals([_rebuilt])
_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", _copy_from, "PrivateUse1")
for _operator in FACTORIES:
    _library.impl(_operator, _factory(_operator), "PrivateUse1")
