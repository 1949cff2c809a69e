"""A single-index contextual bandit for PyTorch, with calibrated intervals."""
