"""A table on a device that has no float64, like Apple's. The meta device plays that part."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from ksieb_torch.stream import LabelledTable


class Narrow(torch.Tensor):
    @staticmethod
    def __new__(cls, held):
        if held.dtype is torch.float64:
            raise TypeError("this device has no float64")
        made = cls._make_wrapper_subclass(cls, held.shape, dtype=held.dtype, device="meta")
        made.held = held
        return made

    @classmethod
    def __torch_dispatch__(cls, *_):
        raise AssertionError("used outside NarrowDevice")


class NarrowDevice(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        options = dict(options or {})
        there = any(isinstance(each, Narrow) for each in tree_leaves(arguments))
        if options.get("device") is not None:
            there, options["device"] = options["device"].type == "meta", torch.device("cpu")
        result = operation(*tree_map_only(Narrow, lambda each: each.held, arguments), **options)
        return tree_map_only(torch.Tensor, Narrow, result) if there else result


def test_a_table_widens_nothing_on_its_own_device():
    x, labels = torch.tensor([[0.5], [1.5], [2.5]]), torch.tensor([0, 1, 1])
    with NarrowDevice():
        table = LabelledTable(x.to("meta"), labels.to("meta"), shuffle=False)
        assert table.contexts(slice(0, 3)).cpu().tolist() == x.tolist()
        assert table.rewards(slice(0, 3), torch.tensor([0, 0, 1])).tolist() == [1, 0, 1]
        with pytest.raises(ValueError, match="x must be finite"):
            LabelledTable((x / 0).to("meta"), labels)
