"""The version of each stored format. Every earlier one is still read."""

POLICY = 3
"""The policy file and the ``state_dict``."""
ACTOR = 2
JOINER = 1
RUN_FOLDER = 1
TABLE_ENCODING = 2
MONITOR = 1
REPRODUCTION_CACHE = 1
"""Part of a cached run's name, so a run of another version is made again."""


def checked_version(version: object, newest: int, what: str) -> int:
    """``version`` as a number, if this release can read it. ``what`` names the thing stored."""
    if not str(version).isdecimal() or int(str(version)) < 1:
        raise ValueError(f"{what} is damaged: its format version is {version!r}")
    if int(str(version)) > newest:
        raise ValueError(
            f"{what} has format version {version}, and this ksieb_torch reads up to {newest}: "
            "it was saved by a newer release, so upgrade ksieb-torch"
        )
    return int(str(version))
