"""The model of the dense features: a line or a surface, stacked with a curve for each arm."""
