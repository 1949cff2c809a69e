"""The mathematics, as pure functions on tensors. Internal: these names may change."""
