"""Files as people save them."""

import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from iadmmn_jax.tables._read import read_file, read_similarity
from iadmmn_jax.tables._table import Options, TableError

VALUES = [[1, 0, 0, 1], [0, 1, 0, 0], [1, 1, 1, 0], [0, 0, 1, 1], [0, 1, 0, 1]]
ROWS, COLUMNS = ["007", "NA", "café", "r4", "r5"], ["D1", "D2", "010", "null"]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "data.csv"

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_file(path, Options(**options))

    return read


def lines_of(layout, spell):
    if layout == "bare":
        return [[spell[v] for v in row] for row in VALUES]
    if layout == "pairs":
        cells = [[ROWS[i], COLUMNS[j], spell[v], "seen"] for (i, j), v in np.ndenumerate(VALUES)]
        return [["user", "item", "value", "note"], *cells]
    body = [[label, *(spell[v] for v in row)] for label, row in zip(ROWS, VALUES, strict=True)]
    return [
        {"empty corner": [""], "named corner": ["target"], "no corner": []}[layout] + COLUMNS,
        *body,
    ]


@pytest.mark.parametrize("layout", ["bare", "pairs", "empty corner", "named corner", "no corner"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t", "  "])
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    spell=st.sampled_from(["01", ("FALSE", "True"), ("no", "YES"), ("0.0", "1.0"), ("0,0", "1,0")]),
    title=st.sampled_from([None, "Interactions", "Exported by the lab, on a Monday"]),
    gaps=st.booleans(),
    trailing=st.booleans(),
)
def test_every_form_reads_as_the_clean_file(
    read, layout, delimiter, encoding, newline, spell, title, gaps, trailing
):
    quote = (lambda cell: f'"{cell}"' if "," in cell else cell) if delimiter == "," else str
    lines = [
        delimiter.join(map(quote, cells)) + delimiter * trailing
        for cells in lines_of(layout, spell)
    ]
    if gaps:
        lines[2:2] = ["", delimiter * 3]
    table = read(newline.join([title, "", *lines] if title else [*lines, ""]).encode(encoding))
    assert table.dense().tolist() == VALUES
    assert (table.row_labels, table.column_labels) == (
        (None, None) if layout == "bare" else (ROWS, COLUMNS)
    )


@pytest.mark.parametrize(
    ("text", "options", "expected", "rows"),
    [
        ("a,x\nb,z\na,z\na,z\n", {}, [[1, 1], [0, 1]], ["a", "b"]),
        ("user,item\n10,5\n20,7\n10,7\n", {}, [[1, 1], [0, 1]], ["10", "20"]),
        ("7,5\n07,6\n7,6\n", {}, [[1, 1], [0, 1]], ["7", "07"]),
        (
            "1\t5\t4\t881250949\n2\t7\t2\t891717742\n1\t7\t5\t878887116\n",
            {"threshold": 4},
            [[1, 1], [0, 0]],
            ["1", "2"],
        ),
        ("user,item,timestamp\nu1,i1,17\nu2,i2,18\n", {}, [[1, 0], [0, 1]], ["u1", "u2"]),
        (
            "user;item;rating\nu1;i1;3,5\nu2;i2;\n",
            {"threshold": 3},
            [[1, 0], [0, -1]],
            ["u1", "u2"],
        ),
        ('user,item\n"Doe, J",x\nb ,y\nb,x\n', {}, [[1, 0], [1, 1]], ["Doe, J", "b"]),
        (",a,b\nr1,1,\nr2,NA,0\n", {}, [[1, -1], [-1, 0]], ["r1", "r2"]),
        (
            ",0,1,2\n0,1,0,0\n1,0,1,1\n2,0,0,1\n",
            {},
            [[1, 0, 0], [0, 1, 1], [0, 0, 1]],
            ["0", "1", "2"],
        ),
        ("a,b,c\n1,0,0\n0,1,1\n", {}, [[1, 0, 0], [0, 1, 1]], None),
        ("r1,1,0\nr2,0,1\nr3,1,1\n", {}, [[1, 0], [0, 1], [1, 1]], ["r1", "r2", "r3"]),
        ("Known drug targets\nid a b\nr1 1 0\nr2 0 1\n", {}, [[1, 0], [0, 1]], ["r1", "r2"]),
        (
            ",user,item,rating\n0,u1,i1,5\n1,u2,i2,1\n",
            {"threshold": 3},
            [[1, 0], [0, 0]],
            ["u1", "u2"],
        ),
        ("sep=;\n1;0\n0;1\n", {}, [[1, 0], [0, 1]], None),
        (",1,0\n1,0,1\n0,1,1\n", {}, [[-1, 1, 0], [1, 0, 1], [0, 1, 1]], None),
    ],
)
def test_layouts(read, text, options, expected, rows):
    table = read(text, **options)
    assert table.dense().tolist() == expected and table.row_labels == rows


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        ("\n \n", {}, "is empty"),
        (",a,b\n", {}, "line 1"),
        ("1,0,1\n0,1\n1,1,0\n0,0,1\n", {}, "line 2: this row has 2 cells"),
        ("1,0\n0,1,1\n1,1,0\n0,0,1\n", {}, "line 1: this row has 2 cells"),
        ("1,0,1\n0,1,1,1\n1,1,0\n0,0,1\n", {}, "line 2: this row has 4 cells"),
        (",a,b\nr1,1,0\nr1,0,1\n", {}, "line 3: the row label 'r1' is repeated from line 2"),
        (",a,a\nr1,1,0\nr2,0,1\n", {}, "line 1, column 3: the column label 'a' is repeated"),
        (",a,b\nr1,1,0\n\nr2,maybe,1\nr3,0,0\n", {}, "line 4, column 2: 'maybe' is not a number"),
        ("1,oops,1\n0,1,1\n1,1,0\n", {}, "line 1, column 2: 'oops'"),
        ("oops,0,1\n0,1,1\n1,1,0\n", {}, "line 1, column 1: 'oops'"),
        (",a,b\nr1,1,0\nr2,0,3\n", {}, "line 3, column 3: the value 3 .* --threshold"),
        ("user,item,value\na,x,1\nb,x,1\na,x,0\n", {}, "line 4: the pair .* line 2"),
        ("user,item,value\na,x,1\nb,x\nc,y,1\nd,y,1\n", {}, "line 3: this row has 2 cells"),
        ("user,item\na,x\n,y\nc,z\n", {}, "line 3: a label"),
        ("user;item;value\na;x;1,234\n", {"threshold": 2}, "line 2, column 3: .* --decimal"),
        ("alice,tea\nbob,coffee\n", {}, "--header or --no-header"),
        ("5,3,4\n4,2,5\n3,5,2\n", {"threshold": 4}, "--layout"),
        ('user,item\na,"x\nb,y\nc,z\n', {}, "line 2: a quotation mark"),
        (",a\n東京都,1\n".encode("cp932"), {}, "--encoding"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0", {}, "binary file"),
    ],
)
def test_faults_name_the_file_and_the_place(read, text, options, message):
    with pytest.raises(TableError, match=f"data.csv.*{message}"):
        read(text, **options)


def test_a_fault_far_down_a_long_list_has_its_line(read):
    lines = [f"{k // 40},{k % 40 + 2},1" for k in range(2000)]
    for fault in ("9,9", "99,9,1,1", "99,9,x"):
        with pytest.raises(TableError, match="line 1501"):
            read("\n".join([*lines[:1500], fault, *lines[1500:]]))


def test_binary_formats(tmp_path):
    book = openpyxl.Workbook()
    for cells in [["Title"], [], *lines_of("empty corner", (False, 1))]:
        book.active.append([None, *cells])
    book.active["B4"], book.active["B4"].number_format = 7, "000"
    book.save(tmp_path / "a.xlsx")
    np.save(tmp_path / "a.npy", VALUES)
    np.savez(tmp_path / "a.npz", anything=VALUES)
    sparse.save_npz(tmp_path / "b.npz", sparse.csr_array(VALUES))
    scipy.io.mmwrite(tmp_path / "a.mtx", sparse.coo_array(VALUES))
    assert read_file(tmp_path / "a.xlsx", Options()).row_labels == ROWS
    for path in list(tmp_path.iterdir()):
        assert read_file(path, Options()).dense().tolist() == VALUES
        path.write_bytes(path.read_bytes()[:70])
        with pytest.raises(TableError, match=path.name):
            read_file(path, Options())


def test_similarities_with_decimal_commas(tmp_path):
    (tmp_path / "s.csv").write_text(";a;b\na;1;0,25\nb;0,25;1,000\n")
    frame = read_similarity(tmp_path / "s.csv", Options())
    assert frame.to_numpy().tolist() == [[1, 0.25], [0.25, 1]] and list(frame.index) == ["a", "b"]
