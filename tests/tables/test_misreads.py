"""Files that invite a wrong reading: lists, notes, formulas, and arms typed in several ways."""

import io
import zipfile

import pytest

from ksieb_torch.tables import ReadOptions, TableError, read_contexts, read_labelled, read_log
from tests.tables.test_saved_forms import workbook


def with_incomes(cells, incomes=("1,250", "980", "2,400", "760")):
    rows = (f'"{a}","{b}",{y}\n' for a, b, y in zip(cells, incomes, "pqpq", strict=True))
    return "codes,income,y\n" + "".join(rows) * 3


@pytest.mark.parametrize(
    ("codes", "text"),
    [
        (["3", "1,2", "1 or 2", "3"], ()),
        (["1,2", "1,2,3", "4,5", "1,2"], ()),
        (["3", "1,2", "4", "2,3"], ()),
        (["1.2", "1.2.3", "1.2", "2.0"], ()),
        (["1,2", "1,2", "4,5", "4,5"], "codes"),
    ],
)
def test_text_does_not_decide_another_columns_decimal_mark(save, codes, text):
    with pytest.raises(TableError, match="'1,250' in column 'income' may be a fraction"):
        read_labelled(save(with_incomes(codes)), "y", ReadOptions(text=text))


def test_text_does_not_turn_fractions_into_thousands(save):
    path = save(with_incomes(["1,2", "none of them", "1,2", "3"], ["1.250", "2", "3.125", "4"]))
    table = read_labelled(path, "y")
    assert table.x[:, -1].tolist() == [1.25, 2, 3.125, 4] * 3
    assert "decimal commas" not in table.notes[0]


def test_fractions_still_decide_it(save):
    table = read_labelled(save(with_incomes(["0,5", "2", "1,25", "-"])), "y")
    assert table.x[:, 1].tolist() == [1.25, 980, 2.4, 760] * 3


DATA = [["age", "offer"], *([20 + 3 * i, "ab"[i % 2]] for i in range(16))]


@pytest.mark.parametrize("label", ["offer", "last"])
@pytest.mark.parametrize(
    "notes",
    [
        [["About"], ["Spring test"], ["See the next sheet"]],
        [["Author", "Ann"], ["Purpose", "A test"], ["Status", "Final"]],
        [["Column", "Meaning"], ["age", "In years"], ["offer", "What was sent"]],
    ],
)
def test_a_sheet_of_notes_is_passed_over(save, notes, label):
    table = read_labelled(save(workbook(Notes=notes, Data=DATA)), label)
    assert table.x[:, 0].tolist() == list(range(20, 68, 3))
    assert "sheet 'Data'" in table.notes[0]


def test_a_summary_with_the_tables_names_is_asked_about(save):
    path = save(workbook(Summary=[["offer", "rows"], ["a", 8], ["b", 8]], Data=DATA))
    with pytest.raises(
        TableError, match=r"'Summary' or the far longer 'Data'; name it with --sheet"
    ):
        read_labelled(path, "offer")
    assert len(read_labelled(path, "offer", ReadOptions(sheet="Summary")).x) == 2


def with_formulas(stored=None, kind=b""):
    """openpyxl stores no value; `stored` puts one in, as other programs do."""
    rows = [[age, f"=A{i}*2", offer] for i, (age, offer) in enumerate(DATA[1:], 2)]
    written, changed = workbook(Data=[["age", "twice", "offer"], *rows]), io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(written)) as old, zipfile.ZipFile(changed, "w") as new:
        for name in old.namelist():
            xml = old.read(name).replace(b"><f>", kind + b"><f>")
            for empty in (b"<v />", b"<v/>", b"<v></v>") if stored else ():
                xml = xml.replace(empty, b"<v>%s</v>" % stored)
            new.writestr(name, xml)
    return changed.getvalue()


@pytest.mark.parametrize("stored", [None, b"0"])
def test_formulas_with_no_stored_value_are_called_so(save, stored):
    encoding = read_labelled(save(with_formulas(b"7")), "offer").encoding
    assert encoding.feature_names == ["age", "twice"]
    path = save(with_formulas(stored))
    notes = " ".join(read_labelled(path, "offer").notes)
    assert "Left out (formulas with no stored value): 'twice'" in notes
    assert "empty" not in notes
    for read in (
        lambda: read_labelled(path, "twice"),
        lambda: read_labelled(path, "2"),
        lambda: read_labelled(path, "offer", ReadOptions(columns="age,twice")),
        lambda: read_contexts(path, encoding),
    ):
        with pytest.raises(TableError, match="'twice' has formulas with no stored value; open"):
            read()


def test_a_formula_that_gave_empty_text_is_empty(save):
    table = read_labelled(save(with_formulas(kind=b' t="str"')), "offer")
    assert "Left out (empty): 'twice'." in table.notes


def test_a_few_such_formulas_are_counted_as_missing(save):
    table = read_labelled(save(workbook(Data=[*DATA[:4], ["=A2+1", "b"]])), "offer")
    assert table.x[:, 0].tolist() == [20, 23, 26, 23]
    assert "no stored value as missing: 'age' (1)" in " ".join(table.notes)


ARMS = [
    "No mail",
    "Mail 1",
    "no  MAIL",
    "Mail1",
    "No mail",
    "Mail 1",
    "No\xa0mail ",
    "Straße",
    "STRASSE",
]
LOG = "x,arm,reward,propensity\n" + "".join(f"{i}.5,{arm},1,0.5\n" for i, arm in enumerate(ARMS))


def test_spellings_of_one_arm_are_one_arm(save):
    log, table = read_log(save(LOG)), read_labelled(save(LOG), "arm")
    assert log.arm_names == table.arm_names == ["Mail 1", "No mail", "STRASSE"]
    assert log.arm.tolist() == table.labels.tolist() == [1, 0, 1, 0, 1, 0, 1, 2, 2]
    assert "'no  MAIL' as 'No mail'" in log.notes[1]
    assert len(read_log(save(LOG), ReadOptions(exact_arms=True)).arm_names) == 7


@pytest.mark.parametrize("typed", ["Ｍａｉｌ　１", "Mail\u200b 1"])
def test_the_width_of_characters_makes_no_arm(save, typed):
    assert read_log(save(f"{LOG}9.5,{typed},1,0.5\n")).arm_names == ["Mail 1", "No mail", "STRASSE"]


def test_a_policys_own_spellings_decide(save):
    log = read_log(save(LOG), arm_names=["STRASSE", "Straße", "mail 1", "nomail"])
    assert log.arm.tolist() == [3, 2, 3, 2, 3, 2, 3, 1, 0]
