"""The answer to an experiment: what each arm of a log is worth, which wins, and for whom."""
