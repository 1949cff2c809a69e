"""The summands beside the stack: ids, crosses and offsets. Each is ``multiplier·table[key]``."""
