"""The textbooks' bandits, to compare with."""

from ksieb_torch.baselines.linear import LinTS, LinUCB
from ksieb_torch.baselines.uniform import Uniform

__all__ = ["LinTS", "LinUCB", "Uniform"]
