"""Users' names, made fit for a figure, a page or a terminal."""

import re

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def literal(text: object) -> str:
    """Spell out the characters that would steer a terminal or break a figure."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], str(text))


def shortened(name: str, most: int) -> str:
    """Cut from the middle, as long names often differ only at the end.

    >>> shortened("occupation=Machine-op-inspct", 15)
    'occupat…-inspct'
    """
    name, head = literal(name), (most - 1) // 2
    return name if len(name) <= most else f"{name[:head]}…{name[head + 1 - most :]}"
