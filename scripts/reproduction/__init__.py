"""The parts of ``reproduce.py``: what is run, how it is measured, and how it is shown."""
