"""The smallest kernel that leans on all of Numba's private interfaces that the others do."""

import numpy as np

from ksieb_torch.compiled.jit import entry
from ksieb_torch.compiled.lanes import WIDTH, load, total
from ksieb_torch.compiled.packing import Packed
from ksieb_torch.compiled.views import Schedule


@entry
def _doubled_sum(packed: Schedule) -> float:
    return total(2.0 * load(packed.wait, 0))


def check_kernels_work() -> None:
    if _doubled_sum(Packed(Schedule(np.ones((1, WIDTH))))) != 2 * WIDTH:
        raise RuntimeError("a kernel gave a wrong result")
