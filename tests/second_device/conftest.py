"""Tests on a stand-in for a GPU. To add one, write it in any ``test_*.py`` of this folder.

The device registers with torch for good, so ``tests/test_second_device.py`` runs them in a process
of their own. To run some by hand: ``SECOND_DEVICE=1 pytest tests/second_device -k NAME``.
"""

import os

collect_ignore_glob = [] if os.environ.get("SECOND_DEVICE") else ["*"]
