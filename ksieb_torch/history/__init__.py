"""What a model keeps of the rows that it has learned, whatever it fits to them."""
