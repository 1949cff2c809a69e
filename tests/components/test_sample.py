import torch
from torch.testing import assert_close

from ksieb_torch.stack.sample import Sample


def test_a_residual_is_inflated_by_its_leverage_unless_the_solver_cannot_have_held_the_row():
    """A mean of zero from a total weight of 4, so the leverages are 1/4 and 9/4."""
    ones = torch.ones(2, dtype=torch.float64)
    sample = Sample(torch.stack([ones, ones]), 0 * ones, ones, ones, ones, mass=2.0, share=1.0)
    weighted = torch.tensor([[1.0, 3.0], [0.75, 2.0]], dtype=torch.float64)
    solver = torch.tensor([[0.5, 0.0], [0.0, 1.0]], dtype=torch.float64)
    assert_close(sample.meat(weighted, solver)[0, 0].item(), (1 * 1.0) ** 2 + (3 * 2.0) ** 2)
