import bz2
import gzip
import hashlib
import http.server
import io
import lzma
import sys
import threading
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import data_file
from numpy.testing import assert_allclose, assert_array_equal

import jaxagd as ja
from jaxagd.data import _eeg, _formats

CLEAN = "größe,dose mg,ok\n1.5,1200.25,1\n-2.25,3,0\n0.5,4,1\n7,5.5,0\n"
HEADER, *ROWS = CLEAN.splitlines()
X, Y = [[1.5, 1200.25], [-2.25, 3], [0.5, 4], [7, 5.5]], [1, 0, 1, 0]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def lines(*rows):
    return "\n".join(rows) + "\n"


def labelled(*labels):
    return lines(HEADER, *(row[:-1] + label for row, label in zip(ROWS, labels, strict=True)))


def read(content, **options):
    with open("table", "wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
    return ja.data.read("table", **options)


def zipped(*names):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, CLEAN)
    return content.getvalue()


ARFF = "% note\n@RELATION r\n@attribute größe real\n@attribute 'dose mg' real\n@attribute ok {0,1}"
FORMS = {
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped("t.csv", "__MACOSX/._t.csv"),
    "ARFF": lines(ARFF, "@DATA", "% more", *ROWS),
    "spaces and tabs": lines(
        'größe "dose mg" ok', *(r.replace(",", "  ", 1).replace(",", "\t") for r in ROWS)
    ),
    "decomposed": unicodedata.normalize("NFD", labelled("é", "a", "é", "a")).replace(
        "e\u0301", "é", 1
    ),
    "wide labels": labelled("ｙｅｓ", "no", "yes", "ＮＯ"),
    "all wide": HEADER
    + CLEAN[len(HEADER) :].translate(str.maketrans("-.012345", "－．０１２３４５")),
    "mostly text": lines(
        "site," + HEADER, *(f"{s},{r}" for s, r in zip(["n", "12", "x", "w"], ROWS, strict=True))
    ),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "sep hint": "sep=;\n" + EUROPEAN,
    "blank rows": lines("", HEADER, "", *ROWS[:2], ",,", "  ", *ROWS[2:], ""),
    "title": lines("Trial 7", "", HEADER, *ROWS),
    "title with commas": lines("Trial 7, site 2, 2024", HEADER, *ROWS),
    "padded title": lines("Trial 7,,", ",,", HEADER, *ROWS),
    "units": lines("Trial 7", HEADER, "m,mg,-", *ROWS),
    "bracketed units": lines(HEADER, "[m],[mg],[]", *ROWS),
    "empty column": lines(HEADER + ",notes", *(row + "," for row in ROWS)),
    "wide digits": CLEAN.replace("-2.25", "－２．２５"),
    "spaces": CLEAN.replace(",", " , "),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "id": lines("ID," + HEADER, *(f"{i * 7},{row}" for i, row in enumerate(ROWS))),
    "pandas index": lines("," + HEADER, *(f"{i},{row}" for i, row in enumerate(ROWS))),
    "R row names": lines(HEADER, *(f"r{i},{row}" for i, row in enumerate(ROWS))),
    "totals": lines(
        "name," + HEADER, *(f"n{i},{row}" for i, row in enumerate(ROWS)), "Total,6.75,1212.75,2"
    ),
    "yes and no": labelled("Yes", "no", " YES", "No"),
    "plus and minus": labelled("+1", "-1", "1.0", "−1"),
    "true and false": labelled("TRUE", "FALSE", "true", "False"),
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms_read_like_the_clean_file(form):
    table = read(FORMS[form], binary=True)
    assert (table.X.tolist(), table.y.tolist()) == (X, Y)
    assert (table.features, table.target) == (("größe", "dose mg"), "ok")


@pytest.mark.parametrize("title", [[], ["Trial 7"]])
@pytest.mark.parametrize("delimiter", [",", "   "])
def test_no_header(title, delimiter):
    table = read(lines(*title, *ROWS).replace(",", delimiter))
    assert (table.X.tolist(), table.features) == (X, ("x1", "x2"))


def test_numbered_header_of_pandas():
    assert read(lines("0,1,2", *ROWS)).X.tolist() == X
    assert len(read(lines("0,1,2", *ROWS), header=False).X) == 5


def test_binary_formats_and_libsvm():
    frame = pd.DataFrame(X, columns=["a", "=1+1"]).assign(y=Y)
    frame.to_parquet("t.parquet")
    frame.rename(columns={"=1+1": "b"}).to_excel("t.xlsx", startrow=2, startcol=1)
    np.savez("t.npz", y=Y, X=X)
    libsvm = lines(*(f"{label} 1:{a} 2:{b}" for (a, b), label in zip(X, Y, strict=True)))
    for table in (*map(ja.data.read, ["t.parquet", "t.xlsx", "t.npz"]), read(libsvm)):
        assert (table.X.tolist(), table.y.tolist()) == (X, Y)


def test_choosing_columns():
    table = read(FORMS["id"], target=" Dose_MG", drop=["4"], keep=["id"])
    assert (table.features, table.y.tolist()) == (("ID", "größe"), [1200.25, 3, 4, 5.5])
    assert "Left out: 'ID' (an id)." in read(FORMS["id"]).notes
    assert read(labelled(*"abca"), positive="A").y.tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN.replace(",3,", ",,"), {}, "row 3, column 'dose mg' is missing"),
        (CLEAN.replace(",3,", ",NA,"), {}, "row 3, column 'dose mg' holds 'NA'"),
        (CLEAN.replace(",3,", ",inf,"), {}, "row 3, column 'dose mg' holds 'inf'"),
        (CLEAN.replace("1.5,", "oops,"), {}, "row 2, column 'größe' holds 'oops'"),
        (lines(HEADER, "NA,NA,NA", *ROWS), {}, "row 2, column 'größe' holds 'NA'"),
        ("a,b,y\n1,2 mg,0\n2,3.5 mg,1\n", {}, "row 2, column 'b' holds '2 mg'"),
        (CLEAN.replace("1.5,1200.25", "a,b"), {}, "row 2, column 'größe' holds 'a'"),
        (CLEAN.replace(",1200.25,1", ""), {}, "row 2, column 'dose mg' is missing"),
        (lines(*ROWS).replace("1.5,", "oops,"), {}, "row 1, column 'x1' holds 'oops'"),
        ("Title\n\n" + CLEAN.replace("4,1", "4"), {}, "row 6, column 'ok' is missing"),
        (CLEAN.replace("4,1", "4,1,9"), {}, "row 4 has a cell after column 3"),
        (CLEAN + lines(*ROWS * 99, "1,2,3,4,5,6"), {}, "row 402 has a cell after column"),
        (CLEAN, {"target": "z"}, "no column 'z'.*'größe', 'dose mg', 'ok'"),
        (labelled(*"abca"), {"binary": True}, "3 classes: 'a', 'b', 'c'"),
        (labelled(*"aaaa"), {"binary": True}, "only one class"),
        (labelled("a", "", "b", "a"), {"binary": True}, "row 3, column 'ok' has no label"),
        ("a\tb\n1,234\t1\n2,500\t0\n", {}, "State the decimal mark"),
        ("", {}, "empty"),
        ("Columns: y a\n1 2\n3 4\n", {}, "header in row 1 has 3 cells"),
        (CLEAN.replace(",3,", ",?,"), {}, "--skip-incomplete"),
        (zipped("a.csv", "b.csv"), {}, "holds 2 files"),
        ("1 1:2\n0 2:1 2:3\n", {}, "row 2 repeats an index"),
        (HEADER, {}, "no rows"),
        (gzip.compress(CLEAN.encode())[:-9], {}, "damaged"),
        (bytes(range(256)), {}, "not text"),
        ("1 1:2 900000000:1\n0 2:1\n", {}, "900,000,000 columns, and the limit"),
        ("1 1:2\n0 2:1\n1 1:x\n", {}, "row 3"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_faults_are_located(content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize("names", [("2019", "2020", "y"), ("400", "410", "420"), ("Na", "K", "y")])
def test_names_that_look_like_data(names):
    table = read(lines("Trial,7,site" * (names[0] == "Na"), ",".join(names), *ROWS))
    assert (table.X.tolist(), (*table.features, table.target)) == (X, names)


def test_times_of_day_are_not_libsvm_and_libsvm_need_not_be_sorted():
    assert read("1\t8:30\t4\n2\t9:10\t5\n", target="1").X.tolist() == [[4], [5]]
    table = read("1 3:5 1:2 # note\n0 qid:1 2:7\n", sparse=True, drop=["x1"])
    assert (table.X.toarray().tolist(), table.features) == ([[0, 5], [7, 0]], ("x2", "x3"))


def test_every_digit_is_read():
    numbers = np.random.default_rng(0).random((200, 2)) / 1000
    assert_array_equal(read(lines(*(f"{a!r},{b!r}" for a, b in numbers.tolist()))).y, numbers[:, 1])


def test_what_is_left_out_or_doubtful_gets_a_note():
    frame = pd.DataFrame({"dose": [1, 2], "date": [45001, 45003], "sex": ["F", "M"], "y": [3, 4]})
    frame.set_index("dose").to_parquet("t.parquet")
    notes = " ".join(ja.data.read("t.parquet").notes)
    assert all(
        part in notes for part in ("index 'dose'", "'date' looks like dates", "--categorical")
    )
    table = ja.data.read("t.parquet", categorical=True, drop="date")
    assert (table.features, table.X.tolist()) == (("sex=f", "sex=m"), [[1, 0], [0, 1]])
    with pytest.raises(ja.data.UnknownColumnError):
        ja.data.read("t.parquet", target="z")


def test_a_formula_without_a_value_is_refused():
    pd.DataFrame({"a": [1, 2], "b": [3, 5], "y": ["=A2+B2", "=A3+B3"]}).to_excel(
        "t.xlsx", index=False
    )
    with pytest.raises(ValueError, match="formula in C2 has no stored value"):
        ja.data.read("t.xlsx")


@pytest.mark.parametrize("form", ["gzip", "bzip2", "xz", "zip"])
def test_expansion_is_limited(form, monkeypatch):
    monkeypatch.setattr(_formats, "MOST_EXPANDED_BYTES", 20)
    with pytest.raises(ValueError, match="limit of 20 bytes"):
        read(FORMS[form])


def test_a_missing_extra_names_the_command(monkeypatch):
    pd.DataFrame({"x": [1, 2], "y": [3, 4]}).to_excel("table.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"pip install '\.\[data\]'"):
        ja.data.read("table.xlsx")


def test_both_forms_of_the_eeg_table_agree():
    original = ja.data.read(data_file("epileptic_seizure.csv"), positive=1)
    kaggle = ja.data.eeg(data_file("epileptic_seizure_kaggle_first200.csv"))
    head = original.X[: len(kaggle.y)]
    assert (original.X.shape, original.y.sum()) == ((11_500, 178), 2300)
    assert_allclose(kaggle.X, (head - head.mean(0)) / head.std(0))
    assert_array_equal(kaggle.y, original.y[: len(kaggle.y)])


def test_download_is_checked_cached_and_explained(monkeypatch, tmp_path, capsys):
    content = (
        pd.DataFrame(np.eye(179, dtype=int), columns=[*(f"X{i}" for i in range(178)), "y"])
        .to_csv()
        .encode()
    )

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(content)

    monkeypatch.delenv("JAXAGD_DATA_DIR", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(_eeg, "user_cache_path", lambda _: tmp_path / "cache")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(_eeg, "URL", f"http://127.0.0.1:{server.server_port}/eeg.csv")
        with pytest.raises(OSError, match="checksum is wrong"):
            ja.data.eeg()
        monkeypatch.setattr(_eeg, "SHA256", hashlib.sha256(content).hexdigest())
        assert ja.data.eeg().X.shape == (179, 178)
        server.shutdown()
    assert "research and education only" in capsys.readouterr().err
    assert ja.data.eeg().y.sum() == 1
    (tmp_path / "cache" / _eeg.FILE_NAME).unlink()
    with pytest.raises(OSError, match="--data FILE"):
        ja.data.eeg()


def test_classes_keep_their_usual_spelling(tmp_path):
    kinds = ["OAK", "Ash", "Oak", "Éla", "Oak ", "ash", "Ash"]
    (tmp_path / "t.csv").write_text("size,kind\n" + "".join(f"2.5,{k}\n" for k in kinds), "utf-8")
    expected = ["Oak", "Ash", "Oak", "Éla", "Oak", "Ash", "Ash"]
    assert ja.data.read(tmp_path / "t.csv", labels=True).y.tolist() == expected


def test_leaving_out_rows_names_the_column_with_the_most_gaps(tmp_path):
    (tmp_path / "t.csv").write_text("a,b,y\n1.5,,2\n,,3\n2.5,,4\n3.5,1.5,5\n4.5,2.5,7\n")
    notes = ja.data.read(tmp_path / "t.csv", skip_incomplete=True).notes
    assert "Left out 3 incomplete row(s) of 5. Column 'b' has the most gaps (3)." in notes
