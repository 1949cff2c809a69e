"""A run as data and as one HTML page.

Nothing is imported here, so that the command can use ``words`` without loading torch.
"""
