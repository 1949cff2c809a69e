"""Users' inputs, read and checked, and the batch that carries rows to a model."""
