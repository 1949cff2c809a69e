"""The stateful components of a policy. Each is an ``nn.Module`` that is of use alone."""

from ksieb_torch.nn.featurizer import ScoreFeaturizer
from ksieb_torch.nn.gram import IPWGram
from ksieb_torch.nn.head import KernelRidgeHead

__all__ = ["IPWGram", "KernelRidgeHead", "ScoreFeaturizer"]
