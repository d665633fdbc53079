"""Tables as pandas, R, MATLAB and Excel save them are read rightly, or refused by name."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from iadmmn_jax import read_interactions
from iadmmn_jax.lmf._inputs import as_interactions

seeds = st.integers(0, 10**6)


def ratings(seed=0):
    rng = np.random.default_rng(seed)
    users, items = np.nonzero((rng.random((14, 16)) < 0.4) | np.eye(14, 16, dtype=bool))
    return pd.DataFrame({"user": users, "item": items, "rating": rng.integers(1, 6, len(users))})


PAIRS = ratings().assign(
    user=lambda f: "u" + f.user.astype(str), item=lambda f: "i" + f.item.astype(str)
)
MATRIX = PAIRS.pivot(index="user", columns="item", values="rating")


def ones(table):
    pairs = zip(*table.positives, strict=True)
    return {(str(table.row_labels[i]), str(table.column_labels[j])) for i, j in pairs}


def liked(frame, least):
    return set(map(tuple, frame[frame.rating >= least][["user", "item"]].astype(str).to_numpy()))


def as_in_r(frame):
    lines = [f'"{k + 1}" "{u}" "{i}" {r}' for k, (u, i, r) in enumerate(frame.to_numpy())]
    return "\n".join(['"user" "item" "rating"', *lines])


TEXTS = {
    **{f"JSON by {o}": PAIRS.to_json(orient=o) for o in ("columns", "index", "split", "table")},
    "JSON of columns": json.dumps(PAIRS.to_dict("list")),
    "JSON of a matrix": MATRIX.to_json(),
    "JSON of rows": json.dumps({u: row.dropna().to_dict() for u, row in MATRIX.iterrows()}),
    "R": as_in_r(PAIRS),
    "two header rows": PAIRS.pivot_table(["rating"], "user", "item").to_csv(),
    "means in the margins": PAIRS.pivot_table("rating", "user", "item", margins=True).to_csv(),
    "grand total": PAIRS.pivot_table(
        "rating", "user", "item", "sum", 0, margins=True, margins_name="Grand Total"
    ).to_csv(),
    "a stale total": pd.concat(
        [MATRIX, (MATRIX.sum() + np.eye(16)[0]).to_frame("Total").T]
    ).to_csv(),
    "remarks": MATRIX.assign(remarks="checked").to_csv(),
}


@pytest.mark.parametrize("form", TEXTS)
def test_each_form_gives_the_same_ones(form, tmp_path):
    (path := tmp_path / "table").write_text(TEXTS[form])
    layout = {"layout": "matrix"} if form == "remarks" else {}
    table = read_interactions(path, threshold=4, **layout)
    assert table.shape == MATRIX.shape and ones(table) == liked(PAIRS, 4)


@pytest.mark.parametrize("separator", [";", "|", None])
def test_lists_in_a_cell_are_split(separator, tmp_path):
    lists = PAIRS.groupby("user").item.agg(list)
    text = lists.map(separator.join).to_csv() if separator else json.dumps(lists.to_dict())
    (path := tmp_path / "table").write_text(text)
    assert ones(read_interactions(path)) == liked(PAIRS, 1)


def test_what_is_not_interactions_is_refused_by_name(tmp_path):
    lists = PAIRS.groupby("user").item.agg(list).reset_index()
    with_sums = np.vstack([full := MATRIX.fillna(0).to_numpy(), full.sum(0)])
    for table, cause in (
        (lists, "is a list"),
        (lists.assign(item=lists.item.map(";".join)), "looks like a list"),
        (MATRIX.reset_index().assign(remarks="checked"), "layout='matrix'"),
        (with_sums, "sum of the others"),
    ):
        with pytest.raises(ValueError, match=cause):
            read_interactions(table, threshold=1)


@given(seeds)
def test_triples_are_never_fitted_as_a_matrix(seed):
    frame = ratings(seed)
    for triples in (frame.to_numpy(), pd.DataFrame(frame.to_numpy())):
        with pytest.raises(ValueError, match="pairs"):
            as_interactions(triples, confidence="log")
    assert ones(read_interactions(frame.to_numpy(), layout="pairs", threshold=3)) == liked(frame, 3)
    grouped = frame.groupby(["user", "item"]).size()
    assert ones(as_interactions(grouped, confidence="log")) == liked(frame, 1)


@given(seeds, st.integers(2, 12))
def test_a_narrow_matrix_of_ratings_passes(seed, width):
    values = np.random.default_rng(seed).integers(0, 6, (60, width))
    assert as_interactions(values, confidence="log").shape == values.shape


def test_matlab_and_items_with_counts(tmp_path):
    values = MATRIX.fillna(0).to_numpy()
    scipy.io.savemat(tmp_path / "a.mat", {"known": sparse.csc_array(values), "about": "text"})
    lines = ([f"{j}:{row[j]:g}" for j in np.flatnonzero(row)] for row in values)
    (tmp_path / "a.dat").write_text("\n".join(f"{len(v)} {' '.join(v)}" for v in lines))
    for name in ("a.mat", "a.dat"):
        table = read_interactions(tmp_path / name, confidence="linear")
        assert table.shape == values.shape and table.to_sparse().sum() == values.sum()
    (tmp_path / "b.mat").write_bytes(b"nothing of the kind" * 20)
    with pytest.raises(ValueError, match=r"b\.mat"):
        read_interactions(tmp_path / "b.mat")


def test_cells_keep_their_meaning(tmp_path, capsys):
    narrow = PAIRS.assign(rating=np.float32(PAIRS.rating / 10 + 0.3))
    assert ones(read_interactions(narrow, threshold=0.7)) == liked(PAIRS, 4)
    codes = ["1.5", "1.50"]
    (path := tmp_path / "a.csv").write_text(
        "n,item,user\n" + "".join(f"{k},{k // 2},{codes[k % 2]}\n" for k in range(30))
    )
    assert read_interactions(path).column_labels == codes
    assert "row_column" in capsys.readouterr().err.partition("stands first")[2]
    book = openpyxl.Workbook()
    for row in (["", "x", "y"], ["a", 1, "=1-B2"], ["b", 0, 1]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="cell C2: this formula"):
        read_interactions(tmp_path / "a.xlsx")


def test_the_shared_layouts(shared):
    folder = shared.parent / "faults" / "layouts"
    for name, wanted in json.loads((folder / "expected.json").read_text()).items():
        flag, _, value = wanted["flags"].removeprefix("--").partition(" ")
        options = {flag: float(value) if flag == "threshold" else value} if flag else {}
        try:
            table = read_interactions(folder / name, **options)
        except ValueError as error:
            assert wanted["may_ask"] and "=" in str(error), error
        else:
            found = [*table.shape, len(table.positives[0])]
            assert found == [*wanted["shape"], wanted["positives"]], name
