"""Intervals, diagnostics and off-policy estimates, from the components' statistics."""

from ksieb_torch.inference.diagnostics import ArmDiagnostics
from ksieb_torch.inference.health import Health
from ksieb_torch.inference.means import Value
from ksieb_torch.inference.off_policy import Evaluation
from ksieb_torch.inference.printed import uniform_band
from ksieb_torch.inference.results import IndexRegion, Interval, Region

__all__ = [
    "ArmDiagnostics",
    "Evaluation",
    "Health",
    "IndexRegion",
    "Interval",
    "Region",
    "Value",
    "uniform_band",
]
