"""What is unlike the rest of a table is read rightly or asked about, and never misread."""

import csv
import json
import pickle
import unicodedata

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from iadmmn_jax import LogisticMF, read_interactions

seeds = st.integers(0, 10**6)


def counts(seed=0, shape=(14, 6)):
    rng = np.random.default_rng(seed)
    values = rng.poisson(3, shape) * (rng.random(shape) < 0.5)
    return pd.DataFrame(values, [f"r{k}" for k in range(shape[0])]).add_prefix("site")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("unlike") / "table"

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_interactions(path, **options)

    return read


def assert_holds(table, frame, labels=None):
    np.testing.assert_array_equal(table.to_sparse().toarray(), frame >= 1)
    assert list(map(str, table.row_labels)) == list(
        map(str, frame.index if labels is None else labels)
    )


@given(seeds, st.integers(4, 40), st.integers(4, 30))
def test_a_plain_matrix_of_counts_is_left_alone(read, seed, rows, columns):
    frame = counts(seed, (rows, columns))
    assert_holds(read(frame.to_csv(), threshold=1), frame)


@given(seeds, st.sampled_from([30, 10**6]))
def test_a_first_column_of_numeric_ids(read, seed, most):
    frame = counts(seed, (24, 14))
    ids = np.random.default_rng(seed).choice(most, len(frame), replace=False) + 1
    assert_holds(
        read(frame.set_axis(ids).rename_axis("taxon_id").to_csv(), threshold=1), frame, ids
    )
    unnamed = frame.set_axis(ids).to_csv(index_label="taxon")
    with pytest.raises(ValueError, match="'taxon' is unlike the others; pass row_labels=True"):
        read(unnamed, threshold=1)
    assert_holds(read(unnamed, threshold=1, row_labels=True), frame, ids)
    assert read(unnamed, threshold=1, layout="matrix").shape == (24, 15)


def test_columns_of_codes(read, capsys):
    votes = (counts() > 0).astype(int)
    assert_holds(read(votes.assign(party=[100, 200] * 7).to_csv()), votes)
    assert "'party' holds ids or codes" in capsys.readouterr().err
    with pytest.raises(ValueError, match="'year' is unlike the others; pass drop_columns"):
        read(counts().assign(year=[2001, 2002] * 7).to_csv(), threshold=1)


@given(seeds)
def test_labels_that_come_last(read, seed):
    frame = counts(seed)
    last = frame.assign(species=frame.index).reset_index(drop=True)
    for attempt in (
        lambda **options: read(last.to_csv(index=False), **options),
        lambda **options: read_interactions(last, **options),
    ):
        try:
            table = attempt(threshold=1)
        except ValueError as error:
            assert "layout='matrix'" in str(error)
            table = attempt(threshold=1, layout="matrix")
        assert_holds(table, frame)


@given(seeds, st.permutations([3, 15, 20]))
def test_three_columns_of_whole_numbers(read, seed, sizes):
    triples = np.random.default_rng(seed).integers(0, sizes, (900, 3))
    with pytest.raises(ValueError, match=r"layout|row_column"):
        read("".join(f"{a}\t{b}\t{c}\n" for a, b, c in triples), threshold=1)


@pytest.mark.parametrize("first", ["7 8 1", "7,8,1", "7 8\t1", "7;8;1"])
def test_a_first_line_with_another_separator(read, first):
    lines = "".join(f"{k % 4}\t{k % 5}\t1\n" for k in range(12))
    with pytest.raises(ValueError, match="line 1: this line has another separator"):
        read(f"{first}\n{lines}")
    assert read(f"# {first}\n{lines}").shape == (4, 5)


def test_lines_before_json_lines(read):
    lines = "".join(json.dumps({"user": u, "item": i}) + "\n" for u, i in ("ax", "ay", "bx"))
    assert read(f"// May\n\n# more\n{lines}").row_labels == ["a", "b"]
    with pytest.raises(ValueError, match="line 1: not one record"):
        read(f"Exported in May\n{lines}")


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (json.dumps({"rows": [], "columns": [], "data": [], "matrix_type": "sparse"}), "BIOM"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5"),
        (pickle.dumps([1, 2]), "pickle"),
        ('<?xml version="1.0"?>\n<graphml>\n</graphml>', "GraphML"),
        ("*Vertices 3\n*Edges\n1 2\n2 3\n", "Pajek"),
    ],
)
def test_a_format_that_is_not_read_is_named(read, content, name):
    with pytest.raises(ValueError, match=f"{name}.*is not read"):
        read(content)


def test_a_pair_that_was_rated_twice(read):
    with pytest.raises(ValueError, match=r"line 4: .* such as the latest$"):
        read("user,film,rating\na,x,1\nb,y,4\na,x,5\n", threshold=3)


def test_a_long_cell(read):
    limit, text = csv.field_size_limit(), "word " * 40_000
    assert read("user,item,review\n" + "".join(f"u{k},i,{text}\n" for k in range(3))).shape == (
        3,
        1,
    )
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(1, 15),
        pd.RangeIndex(14, name="user_id"),
        pd.Index(np.arange(14), name="user_id"),
        pd.CategoricalIndex(list("abcdefghijklmn")),
        pd.date_range("2020-01-01", periods=14),
        pd.period_range("2020-01", periods=14, freq="M"),
        pd.interval_range(0, 14),
        pd.MultiIndex.from_product([["a", "b"], range(7)]),
    ],
)
def test_kinds_of_index(index):
    frame = counts().set_axis(index)
    assert_holds(read_interactions(frame, threshold=1), frame)


@pytest.mark.parametrize("width", [6, 20])
def test_sparse_frames_and_orientations(read, width, capsys):
    frame = counts(shape=(14, width))
    assert_holds(read_interactions(frame.astype(pd.SparseDtype("f4", 0)), threshold=1), frame)
    for named in (frame, frame.rename_axis("species")):
        assert_holds(read(named.to_json(orient="table"), threshold=1), frame)
    assert not capsys.readouterr().err
    assert_holds(read(frame.to_json(orient="index"), threshold=1), frame.T)
    assert "such as 'r0', are taken as the columns" in capsys.readouterr().err


def test_text_beside_a_matlab_matrix(tmp_path):
    scipy.io.savemat(path := tmp_path / "m.mat", {"about": "ponds", "none": "", "A": np.eye(3)})
    assert read_interactions(path).shape == (3, 3)


def test_composed_and_decomposed_accents_are_one_label(read):
    one, other = (unicodedata.normalize(form, "Zoë") for form in ("NFC", "NFD"))
    pairs = pd.DataFrame({"user": [one, other, "Al"], "item": ["x", "y", "x"]})
    for table in (read(pairs.to_csv(index=False)), read_interactions(pairs)):
        assert table.row_labels == [one, "Al"]


def test_a_table_with_no_zeros():
    with pytest.warns(UserWarning, match=r"no 0.*fillna"):
        LogisticMF(rank=1).fit(np.where(np.eye(4), np.nan, 1))


def test_auto_refuses_a_table_that_cannot_fit():
    Y = sparse.coo_array((np.ones(2), ([0, 1], [0, 1])), shape=(10**9, 10**9))
    with pytest.raises(MemoryError, match="needs about"):
        LogisticMF.auto().fit(Y)


@pytest.fixture(params=["csv", "parquet", "xlsx", "frame"])
def read_as(request, tmp_path):
    def read(frame, **options):
        if request.param == "frame":
            return read_interactions(frame, **options)
        path = tmp_path / f"table.{request.param}"
        getattr(frame, f"to_{request.param}".replace("xlsx", "excel"))(path, index=False)
        return read_interactions(path, **options)

    return read


def test_annotations_are_named_and_can_be_dropped(read_as, capsys):
    frame = counts(shape=(14, 9))
    table = frame.reset_index(names="pond").assign(depth=np.arange(14) % 5 + 0.5)
    table.insert(3, "species", 9)
    with pytest.raises(ValueError, match=r"'species' is unlike.*drop_columns.*'depth'"):
        read_as(table, threshold=1)
    assert read_as(table, threshold=1, layout="matrix").shape == (14, 11)
    assert "'depth' is unlike the others, but is fitted" in capsys.readouterr().err
    assert_holds(read_as(table, threshold=1, drop_columns=["depth", 4]), frame)
    with pytest.raises(ValueError, match="drop_columns= height is none of column 1"):
        read_as(table, drop_columns="height")


def test_two_columns_of_labels(read_as):
    frame = counts(shape=(12, 7))
    frame.index = pd.MultiIndex.from_product([list("ABC"), ["AC", "CG", "GA", "TC"]])
    table = frame.reset_index(names=["change", "context"])
    with pytest.raises(ValueError, match=r"As a matrix.* as pairs.*'context' = 'AC'"):
        read_as(table, threshold=1)
    assert_holds(read_as(table, threshold=1, layout="matrix"), frame, map(" ".join, frame.index))


def test_a_word_for_0_does_not_spoil_a_column_of_text(read_as):
    frame = (counts() > 0).astype(int)
    table = frame.assign(name=frame.index, formula=["NO", *("C" * k + "O" for k in range(1, 14))])
    assert_holds(read_as(table, layout="matrix"), frame)
    with pytest.raises(ValueError, match=r"(record 5|line 6), column 2: 'one' is not a number"):
        read_as(table.assign(site1=[*"0101", "one", *"0" * 9]), layout="matrix")


def test_a_dropped_column_keeps_the_numbers_of_the_others(read_as):
    log = pd.DataFrame({"shop": list("xyzx"), "user": list("aabb"), "item": list("pqpq"), "n": 1})
    table = read_as(log, drop_columns=[1], item_column=3)
    assert table.taken["item"]["column"] == 3 and table.column_labels == ["p", "q"]


def test_a_column_of_counts_named_n_is_not_read_as_no(read_as):
    counts = pd.DataFrame({"bird": ["wren", "wren", "rook"], "site": ["moor", "wood", "moor"]})
    assert read_as(counts.assign(n=[3, 1, 2]), threshold=1).row_labels == ["wren", "rook"]


def test_repeated_entries_of_a_sparse_file_are_summed(tmp_path):
    repeats = sparse.coo_array((np.int8([100, 100, 1]), ([0, 0, 1], [1, 1, 0])), shape=(2, 2))
    sparse.save_npz(path := tmp_path / "counts.npz", repeats)
    assert read_interactions(path, threshold=150).dense().tolist() == [[0, 1], [0, 0]]
