"""Which columns give features: chosen in a first file, and found again in later ones."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from ksieb_torch.tables.encoding import Encoding, NumberColumn, TextColumn
from ksieb_torch.tables.kinds import Kind, kind_of
from ksieb_torch.tables.messages import TableError, counted, listed, quoted, tracked
from ksieb_torch.tables.options import ReadOptions
from ksieb_torch.tables.spellings import with_one_case
from ksieb_torch.tables.table import Table, name_key, suggestion


def fit_encoding(
    whole: Table,
    context: Table,
    targets: Sequence[str],
    options: ReadOptions,
    progress: bool,
    marks_blanks: bool = False,
) -> tuple[Encoding, list[str]]:
    """Choose among the `context` columns. Flags may count positions, so they refer to `whole`."""
    picked, dropped, as_text = (
        columns_named(whole, getattr(options, flag), f"--{flag}")
        for flag in ("columns", "drop", "text")
    )
    any_case = not options.exact_levels
    rules: list[NumberColumn | TextColumn] = []
    left_out = defaultdict(list)
    respellings: list[str] = []
    for column in tracked(context.columns, "Studying", "column", progress):
        name = column.name
        if name in dropped or (picked and name not in picked):
            left_out["as asked"].append(name)
            continue
        if name in as_text:
            column = replace(column, categorical=True)
        kind = kind_of(context, column, options.max_levels, name in picked)
        if kind is Kind.TEXT and any_case:
            column = with_one_case(column, None, respellings)
        if kind is Kind.NUMBER:
            rules.append(NumberColumn.fit(column, marks_blanks))
        elif kind is not Kind.TEXT:
            left_out[kind.value].append(name)
        elif (rule := TextColumn.fit(column, options.max_levels, any_case)).feature_names:
            rules.append(rule)
        else:
            left_out[Kind.CONSTANT.value].append(name)

    notes = [f"Left out ({reason}): {listed(names)}." for reason, names in left_out.items()]
    notes += respellings
    if text := [rule for rule in rules if isinstance(rule, TextColumn)]:
        indicators = counted(sum(len(rule.feature_names) for rule in text), "indicator")
        notes.append(
            f"Encoded text as {indicators}, each against its column's most common level: "
            f"{listed(rule.name for rule in text)}."
        )
    return Encoding(tuple(rules), tuple(whole.names), tuple(targets), options.missing), notes


def columns_named(table: Table, wanted: Sequence[str], flag: str) -> set[str]:
    """The columns that a flag names. A value that is no column's name may be a list with commas."""
    keys = set(map(name_key, table.names))
    parts = [[item] if name_key(item) in keys else item.split(",") for item in wanted]
    return {table.find(part, flag).name for group in parts for part in group}


def match_columns(encoding: Encoding, table: Table) -> tuple[Table, list[str]]:
    """The table's columns in the order of the encoding's rules."""
    needed = [rule.name for rule in encoding.columns]
    notes = []
    if not table.has_header:
        table = table.renamed(_names_by_position(encoding, len(table.columns)))
        notes.append("Matched the columns by position, as the file has no header.")
    exact = {column.name: column for column in table.columns}
    spare = table.without(needed)
    by_key = defaultdict(list)
    for column in spare.columns:
        by_key[name_key(column.name)].append(column)
    for name in needed:
        if name not in exact and len(by_key[name_key(name)]) == 1:
            exact[name] = by_key[name_key(name)].pop()
    if absent := [name for name in needed if name not in exact]:
        near = f" For {quoted(absent[0])}, {suggestion(absent[0], spare.names)}"
        raise TableError(
            f"the policy needs {counted(len(absent), 'column')} that the file lacks: "
            f"{listed(absent)} (pass --no-header if it has no names).{near if spare.names else ''}"
        )
    columns = [exact[name] for name in needed]
    if extra := table.without(column.name for column in columns).names:
        notes.append(f"Ignored the columns that the policy does not use: {listed(extra)}.")
    return replace(table, columns=columns), notes


def _names_by_position(encoding: Encoding, width: int) -> Sequence[str]:
    """The first file's columns: all of them, those beside its targets, or just those in use."""
    context = [name for name in encoding.file_columns if name not in encoding.targets]
    layouts = (encoding.file_columns, context, [rule.name for rule in encoding.columns])
    for names in reversed(layouts):
        if len(names) == width:
            return names
    widths = " or ".join(map(str, sorted({len(names) for names in layouts})))
    raise TableError(
        f"the file has no header and {counted(width, 'column')} of context, where the policy "
        f"expects {widths}; add a header that names {listed(layouts[-1])}"
    )
