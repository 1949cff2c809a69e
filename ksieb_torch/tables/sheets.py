"""Which sheet of a workbook holds the table."""

from collections.abc import Mapping, Sequence

from ksieb_torch.tables.layout import Row
from ksieb_torch.tables.messages import TableError, quoted
from ksieb_torch.tables.numbers import looks_numeric
from ksieb_torch.tables.table import name_key, position_of, suggestion

ROWS_COMPARED = 500
_FAR_LONGER = 5


def find_sheet(wanted: str, titles: list[str]) -> str:
    keys, key = [name_key(title) for title in titles], name_key(wanted)
    if key in keys:
        return titles[keys.index(key)]
    if position := position_of(key, len(titles)):
        return titles[position - 1]
    raise TableError(f"--sheet: there is no sheet {quoted(wanted)}; {suggestion(wanted, titles)}")


def choose_sheet(heads: Mapping[str, Sequence[Row]], expected: Sequence[str]) -> str:
    """Of sheets' first rows: the first that has the `expected` names and looks like a table."""
    keys = {name_key(name) for name in expected if not looks_numeric(name)} - {"first", "last"}

    def rank(title: str) -> tuple[int, bool]:
        named = (len(keys.intersection(map(name_key, row))) for row in heads[title])
        return max(named), _looks_like_a_table(heads[title])

    ranks = {title: rank(title) for title in heads}
    first, *rivals = (title for title in heads if ranks[title] == max(ranks.values()))
    for rival in rivals:
        # A summary, or a list of what the columns mean, may have the table's names too.
        if len(heads[rival]) >= _FAR_LONGER * len(heads[first]):
            raise TableError(
                f"the table may be the short sheet {quoted(first)} or the far longer "
                f"{quoted(rival)}; name it with --sheet"
            )
    return first


def _looks_like_a_table(rows: Sequence[Row]) -> bool:
    """Notes have one cell a line, or else words that never recur."""
    body = [row for row in rows if sum(map(bool, row)) > 1][1:]
    for position in range(max(map(len, body), default=0)):
        cells = [row[position] for row in body if position < len(row) and row[position]]
        if 2 * sum(map(looks_numeric, cells)) > len(body) or 0 < 2 * len(set(cells)) <= len(cells):
            return True
    return False
