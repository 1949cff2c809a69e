"""One table, saved in the ways that people save it, always gives the same known result."""

import gzip
import io
from datetime import datetime

import openpyxl
import pandas as pd
import pytest

from ksieb_torch.tables import ReadOptions, TableError, read_labelled

NAMES = ["price", "share", "city", "label"]
ROWS = [
    [1234.5, 0.25, "Zürich", "yes"],
    [-3.25, 0.5, "New York, NY", "no"],
    [17.75, 0.125, "Zürich", "yes"],
    [25000.0, 0.07, "Zürich", "no"],
]
X = [[price, share, float(city != "Zürich")] for price, share, city, _ in ROWS]
FRAME = pd.DataFrame(ROWS, columns=NAMES)
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)


def lines(pattern, header=HEADER):
    return "\n".join([header, *(pattern.format(*row, i=i) for i, row in enumerate(ROWS, 1))])


def german(text):
    return text.translate(str.maketrans(".,", ",.")).replace("York. ", "York, ")


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


ARFF_HEADER = """% about
@RELATION t
@attribute price real
@ATTRIBUTE 'share'\tNUMERIC
@attribute city {Zürich, 'New York, NY'}
@attribute label {yes,no}
@data
% rows"""
SEMICOLONS = HEADER.replace(",", ";")
FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "decomposed accents": CLEAN.replace("ü", "u\u0308", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "bars": FRAME.to_csv(index=False, sep="|"),
    "aligned": lines('  {:<9} {:<6}\t"{}"  {} ', "price  share city   label"),
    "spaces and decimal commas": german(lines('{} {} "{}" {}', " ".join(NAMES))),
    "padded": lines('{}, {}, "{}", {}', " price , share, city, label "),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "sep line": "sep=:\n" + FRAME.to_csv(index=False, sep=":"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands and percent": lines('"${:,.2f}",{:.1%},"{}",{}'),
    "german thousands": german(lines("{:,.2f} €;{:.1%};{};{}", SEMICOLONS)),
    "spaced thousands": lines("{:_};{};{};{}", SEMICOLONS).replace("_", "\u202f"),
    "accountants' minus": CLEAN.replace("-3.25", "(3.25)"),
    "title": "Sales, first quarter\n\n" + CLEAN,
    "padded title": "Sales,,,\nYear,2024,,\n,,,\n" + CLEAN,
    "group names": "Money,Money,Place,Outcome\n" + CLEAN,
    "units": f"{HEADER}\nEUR,-,,\n{BODY}",
    "no units": f"{HEADER}\n-,-,,\n{BODY}",
    "totals": CLEAN + "Total,0.945,,no\n",
    "footer": CLEAN + "\nSource: the shop\n",
    "empty rows": CLEAN.replace("no\n", "no\n\n  \n,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": lines('{},{},"{}",{},'),
    "pandas index": FRAME.to_csv(),
    "R row names": lines('"{i}",{},{},"{}",{}'),
    "label in capitals": CLEAN.replace("label", "LABEL"),
    "arff": lines("{}, {}, '{}', {}", ARFF_HEADER),
    "parquet": FRAME.astype({"city": "category"}).set_axis([7, 3, 9, 1]).to_parquet(),
    "parquet of strings": FRAME.astype(str).to_parquet(),
    "json lines": FRAME.to_json(orient="records", lines=True),
    "json lines, gzip": gzip.compress(FRAME.to_json(orient="records", lines=True).encode("utf-16")),
    "bars with an index": FRAME.to_csv(sep="|"),
    "xlsx": workbook(
        data=[["Sales"], [], [None, "day", *NAMES]]
        + [[None, datetime(2024, 1, 31), *row] for row in ROWS]
    ),
}


@pytest.mark.parametrize("label", ["label", "position"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(save, form, label):
    if label == "position":
        label = (
            "5" if form in ("pandas index", "R row names", "bars with an index", "xlsx") else "4"
        )
    table = read_labelled(save(FORMS[form]), label)
    assert table.feature_names == ["price", "share", "city=New York, NY"]
    assert table.x.tolist() == X
    assert table.arm_names == ["no", "yes"]
    assert table.labels.tolist() == [1, 0, 1, 0]
    assert table.rows.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("text", [BODY, "Sales\n" + BODY, BODY.replace("yes", "last")])
def test_a_file_without_a_header_keeps_its_first_row(save, text):
    table = read_labelled(save(text), "last")
    assert table.x.tolist() == X
    assert table.feature_names[:2] == ["column_1", "column_2"]


@pytest.mark.parametrize(
    ("text", "first_feature"),
    [
        ("0,1,2,3\n5,6,7,0\n8,6,9,1\n5,1,2,0\n", "0"),
        ("2019,total,kind\n5,6,a\n8,6,b\n5,1,a\n", "2019"),
        ("Sales, 2024\nx,kind\n1.5,a\n2.5,b\n3,a\n", "x"),
        ('"a; b",kind\n"c; d",a\n"e; f",b\n"c; d",a\n', "a; b=e; f"),
        ("colour,kind\nred,a\nblue,b\nred,a\n", "colour=blue"),
        ("red,a\nblue,b\nred,a\n", "column_1=blue"),
    ],
)
def test_headers_that_look_like_data_and_the_reverse(save, text, first_feature):
    table = read_labelled(save(text), "last")
    assert (len(table.x), table.feature_names[0]) == (3, first_feature)


@pytest.mark.parametrize(
    ("content", "flag", "options", "column"),
    [
        ("a;y\n1.234;p\n2.500;q\n", "--decimal", {"decimal": ","}, [1234, 2500]),
        ('a,y\n"1,234",p\n"2,500",q\n', "--decimal", {"decimal": "."}, [1234, 2500]),
        ("a,y\n1,Привет\n2,пока\n".encode("cp1251"), "--encoding", {"encoding": "cp1251"}, [1, 2]),
        ("w,1.5,y\n1,2.5,p\n2,3.5,q\n", "--no-header", {"header": True}, [1, 2]),
        ("a:y\n1:p\n2:q,r,s\n", "--sep", {"sep": ":"}, [1, 2]),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(save, content, flag, options, column):
    with pytest.raises(TableError, match=flag):
        read_labelled(save(content), "last")
    assert read_labelled(save(content), "last", ReadOptions(**options)).x[:, 0].tolist() == column


def test_other_columns_settle_the_decimal_mark(save):
    table = read_labelled(save("a;b;y\n1.234;0,5;p\n2.500;1,25;q\n"), "y")
    assert table.x.tolist() == [[1234, 0.5], [2500, 1.25]]


def test_skip_rows_passes_a_table_above_the_table(save):
    path = save("a,b,c,label\n1,2,3,4\n" + CLEAN)
    assert read_labelled(path, "label", ReadOptions(skip_rows=2)).x.tolist() == X


def test_sheets_are_named_and_can_be_picked(save):
    path = save(workbook(old=[NAMES, *ROWS[:2]], new=[NAMES, *ROWS]))
    assert "--sheet can pick: 'Sheet', 'new'" in read_labelled(path, "label").notes[1]
    assert read_labelled(path, "label", ReadOptions(sheet="NEW")).x.tolist() == X
    with pytest.raises(TableError, match="did you mean 'new'"):
        read_labelled(path, "label", ReadOptions(sheet="neww"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of data"),
        (HEADER, "no rows of data"),
        (CLEAN + "1,2\n", "line 6, '1,2', has 2 fields where the table has 4"),
        (CLEAN + BODY * 60 + '1,2,x,"no\n' + BODY.replace('"New York, NY"', "x"), "never closed"),
        (CLEAN.replace("label", "lable"), "did you mean 'lable'"),
        (BODY, "no header, so give a position from 1 to 4"),
        (CLEAN.encode() + "1,2,é,no".encode("cp1252"), "line 6 is not UTF-8"),
        (gzip.compress(CLEAN.encode())[:-9], "gzip file is damaged"),
        (FORMS["parquet"][:-9], "Parquet file is damaged"),
        (FORMS["xlsx"][:-99], "no XLSX workbook"),
        (bytes(range(256)), "not a table"),
        (ARFF_HEADER + "\n{0 1, 3 no}", "sparse"),
    ],
    ids=range(12),
)
def test_a_broken_file_is_explained(save, content, message):
    with pytest.raises(TableError, match=message):
        read_labelled(save(content), "label")


def test_a_missing_file_is_explained(tmp_path):
    with pytest.raises(TableError, match=r"absent\.csv: No such file"):
        read_labelled(tmp_path / "absent.csv", "label")


def test_progress_goes_to_standard_error(save, capsys):
    read_labelled(save(CLEAN), "label", progress=True)
    printed = capsys.readouterr()
    assert "Reading" in printed.err
    assert not printed.out
