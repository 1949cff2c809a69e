"""Files, format versions and migrations.

Nothing is imported here, so that the command can check a folder without loading torch.
"""
