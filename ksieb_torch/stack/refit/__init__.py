"""Fitting the stack again to the rows in the replay buffer."""
