"""Formulas whose value a workbook does not hold, as when a program wrote it and none opened it."""

import re
from collections import defaultdict

_FORMULA_CELL = re.compile(
    rb'<(?:\w+:)?c (?=[^<>]*?\br="([A-Z]{1,3})(\d{1,7})")([^<>]*)>\s*'
    rb"<(?:\w+:)?f\b(?:[^<>]*/>|[^<]*</[^<>]*>)\s*(?:<(?:\w+:)?v\b[^<>/]*>([^<]*))?"
)
_TO_BE_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')


def unstored_formulas(sheet_xml: bytes, workbook_xml: bytes) -> dict[int, set[int]]:
    """For each row's number, the positions from 0 of such formulas. openpyxl calls them empty."""
    from openpyxl.utils import column_index_from_string  # Slow to import, and seldom needed.

    found: dict[int, set[int]] = defaultdict(set)
    if not re.search(rb"[<:]f[ >/]", sheet_xml):
        return found
    # XlsxWriter stores 0 for every formula, and asks for all to be calculated on opening.
    stand_ins = bool(_TO_BE_CALCULATED.search(workbook_xml)) and all(
        cell[4] in (None, b"", b"0") for cell in _FORMULA_CELL.finditer(sheet_xml)
    )
    for cell in _FORMULA_CELL.finditer(sheet_xml):
        letters, number, attributes, value = cell.groups()
        gave_empty_text = b't="str"' in attributes
        if (not value and not gave_empty_text) or (value and stand_ins):
            found[int(number)].add(column_index_from_string(letters.decode()) - 1)
    return found
