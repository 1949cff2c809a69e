"""Pickled scorers name the action spaces by this path."""

from ksieb_torch.data.spaces import Arms, Candidates

__all__ = ["Arms", "Candidates"]
