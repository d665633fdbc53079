"""Each form of file, the choice of the pair's columns, and packing."""

import bz2
import gzip
import io
import json
import lzma
import shlex
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import iadmmn_jax as ia
from iadmmn_jax.tables.formats import _source


def random_log(seed, users=12, items=15):
    rng = np.random.default_rng(seed)
    user, item = np.nonzero(rng.random((users, items)) < rng.uniform(0.15, 0.7, (users, 1)))
    time = 1_400_000_000 + rng.integers(10**8, size=len(user))
    log = pd.DataFrame({"user": user + 1, "item": item + 101, "time": time})
    return log.assign(
        rating=rng.integers(1, 6, len(log)),
        index=np.arange(len(log)),
        key=[f"r{k * 7919 % 1009}x" for k in range(len(log))],
        date=pd.to_datetime(time, unit="s").astype(str),
        kind=rng.choice(["view", "buy", "cart"], len(log)),
        constant="likes",
        name=[f"Ann {chr(65 + k)}" for k in user],
        country=[("NL", "FR", "JP")[k % 3] for k in user],
        title=[f"Film, part {k}" for k in item],
        category=item % 4 + 20,
        latitude=item * 0.37 + 10.001,
    )


LOG = random_log(0)


def ones(table):
    rows, columns = table.to_sparse().nonzero()
    down = table.row_labels or range(table.shape[0])
    return {(str(down[i]), str(table.column_labels[j])) for i, j in zip(rows, columns, strict=True)}


def pairs(log):
    return set(zip(log.user.astype(str), log.item.astype(str), strict=True))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forms")

    def read(content, name="data.txt", **options):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return ia.read_interactions(folder / name, **options)

    return read


def as_text(log, columns, header=None, separator=","):
    names = header.split(",") if header else False
    return log[columns.split()].to_csv(index=False, header=names, sep=separator)


def zipped(content, *names):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names or ("folder/data", "folder/README.txt", "__MACOSX/._data"):
            archive.writestr(name, content)
    return stream.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w:gz") as archive:
        (entry := tarfile.TarInfo("data")).size = len(content)
        archive.addfile(entry, io.BytesIO(content))
    return stream.getvalue()


def joined(log):
    halves = log[:9], log[9:]
    return "\ufeff".join(as_text(half, "user item rating", "user,item,rating") for half in halves)


RATED = ["user", "item", "rating", "time"]
WRITERS = {
    "csv": lambda log: log[RATED].to_csv(index=False),
    "index": lambda log: log[RATED].to_csv(),
    "colons": lambda log: as_text(log, "user item rating time").replace(",", "::"),
    "sep": lambda log: as_text(log, "user item rating").replace(",", "<SEP>"),
    "joined": joined,
    "json lines": lambda log: log[[*RATED, "title"]].to_json(orient="records", lines=True),
    "json": lambda log: log[RATED[::-1]].to_json(orient="records", indent=1),
    "parquet": lambda log: log[[*RATED, "title"]].to_parquet(),
    "parquet with an index": lambda log: log[RATED].set_index(["user", "item"]).to_parquet(),
}
PACKERS = [bytes, gzip.compress, bz2.compress, lzma.compress, zipped, tarred]


@pytest.mark.parametrize("form", WRITERS)
@given(seed=st.integers(0, 10**6), pack=st.sampled_from(PACKERS))
def test_random_ratings_read_back(read, form, seed, pack):
    log = random_log(seed)
    content = WRITERS[form](log)
    table = read(pack(content if isinstance(content, bytes) else content.encode()), threshold=4)
    assert ones(table) == pairs(log[log.rating >= 4])
    assert table.shape == (log.user.nunique(), log.item.nunique())


LISTS = {
    "labelled": ("{user} {items}", " ", "lists"),
    "colon": ("u{user}: {items}", " ", "lists"),
    "packed": ("{user}\t{items}", ",", "lists"),
    "bare": ("{items}", ",", "lists"),
    "counted": ("{count} {items}", " ", "counted-lists"),
    "labelled and counted": ("{user}\t{count}\t{items}", "\t", "counted-lists"),
}


@pytest.mark.parametrize("form", LISTS)
@given(seed=st.integers(0, 10**6), detected=st.booleans())
def test_random_lists_read_back(read, form, seed, detected):
    (line, separator, layout), log = LISTS[form], random_log(seed, users=30)
    lists = log.groupby("user").item.agg(list)
    text = "\n".join(
        line.format(user=user, count=len(items), items=separator.join(map(str, items)))
        for user, items in lists.items()
    )
    if "user" not in line:
        log = log.assign(user=pd.factorize(log.user)[0])
    log = log.assign(user="u" + log.user.astype(str)) if form == "colon" else log
    assert ones(read(text, layout=None if detected else layout)) == pairs(log)


@pytest.mark.parametrize(
    ("columns", "header"),
    [
        ("user name item title", "Drug_ID,Drug,Target_ID,Target"),
        ("user name item", "who,alias,what"),
        ("user name item title", None),
        ("user country item", "person,country,page"),
        ("user constant item", None),
        ("constant user item", None),
        ("user date latitude item", None),
        ("user time item", None),
        ("time user item", None),
        ("index user item", None),
        ("index user item", "id,user_id,item_id"),
        ("time user kind item", "timestamp,visitorid,event,itemid"),
        ("key user item date", "review_id,user_id,business_id,date"),
        ("user item category kind time", "UserID,ItemID,CategoryID,BehaviorType,Timestamp"),
        ("user item title time", None),
        ("user item index", "member,thing,line"),
    ],
)
def test_the_pair_is_found(read, columns, header):
    bare = header is None and columns.endswith("user item")  # as numbers, this could be a matrix
    table = read(as_text(LOG, columns, header), layout="pairs" if bare else None)
    assert ones(table) == pairs(LOG)
    found = [table.taken[role]["column"] - 1 for role in ("row", "item")]
    assert [columns.split()[k] for k in found] == ["user", "item"]


@pytest.mark.parametrize(
    ("columns", "header"),
    [
        ("user kind item", None),
        ("user rating item", None),
        ("user kind item", "head,relation,object"),
        ("user rating item", "user_id,tag_id,place_id"),
        ("user date", None),
        ("user time rating", None),
        ("user name", "who,alias"),
    ],
)
def test_doubt_is_a_question_and_the_answer_is_taken(read, columns, header):
    text = as_text(LOG, columns, header)
    with pytest.raises(ValueError, match="item_column") as error:
        read(text, layout="pairs")
    assert "threshold" not in str(error.value)
    if "item" in columns:
        assert ones(read(text, item_column=3, row_column=1, value_column="none")) == pairs(LOG)


def test_the_columns_taken_are_told(cli, tmp_path):
    (tmp_path / "log.csv").write_text(as_text(LOG, "time item user", "when,film,viewer"))
    arguments = "--row-column viewer --item-column 2 --rank 2 --max-steps 1 --json"
    code, out, err = cli("fit", tmp_path / "log.csv", *shlex.split(arguments))
    counts = LOG.user.nunique(), LOG.item.nunique()
    assert code == 0 and f"{counts[0]} rows from column 3 (viewer)" in err
    assert json.loads(out)["columns"]["item"] == {"column": 2, "name": "film", "count": counts[1]}
    assert "raise --max-steps" in err and "max_steps" not in err


def test_counts_are_summed_and_a_refusal_names_both_remedies(read):
    text = "user,item,plays\na,x,2\na,y,0\na,x,4\nb,y,1\nb,x,NA\n"
    with pytest.raises(ValueError, match=r"line 2, column 3.*threshold=T.*confidence='log'"):
        read(text)
    counts = read(text, confidence="log").to_sparse().toarray()
    np.testing.assert_array_equal(counts, [[6, 0], [np.nan, 1]])
    assert read(text, confidence="log", threshold=5).dense().tolist() == [[1, 0], [-1, 0]]
    assert read("user,item\na,x\na,x\nb,x\n", confidence="linear").counts.tolist() == [2, 1]


def test_spaces_that_do_not_break_and_headers_in_a_joined_matrix(read):
    table = read("user,item\nnorth\u00a0shop,tea\nnorth shop,milk\nsouth,tea\n")
    assert table.row_labels == ["north\u00a0shop", "south"] and table.shape == (2, 2)
    assert read(",a,b\nr1,1,0\n,a,b\nr2,0,1\n").dense().tolist() == [[1, 0], [0, 1]]


def test_packed_arrays_and_a_matrix_in_parquet(read):
    scipy.io.mmwrite(stream := io.BytesIO(), sparse.eye_array(3))
    assert read(gzip.compress(stream.getvalue()), "a.mtx.gz").dense().tolist() == np.eye(3).tolist()
    frame = pd.DataFrame(np.eye(3), list("abc"), list("xyz"))
    assert ones(read(frame.to_parquet())) == {("a", "x"), ("b", "y"), ("c", "z")}


def test_a_data_frame_keeps_its_labels():
    table = ia.read_interactions(LOG[["time", "user", "item"]])
    assert table.row_labels == LOG.user.unique().tolist() and ones(table) == pairs(LOG)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (gzip.compress(b"user,item\n" + b"a,b\n" * 99)[:-12], {}, "damaged"),
        (zipped(b"a,b", "one.csv", "two.csv"), {}, "one.csv.*member="),
        ('{"user": 1, "item": 2}\n{"user": 1, item}\n', {}, "line 2: not one record"),
        ('{"user": 3, "item": 2}\n{"user": 4}\n', {}, "record 2: a label"),
        (b"PAR1\x15" + bytes(50), {}, "not a readable Parquet"),
        ("2 7 8\n3 5 6\n", {"layout": "counted-lists"}, "line 2: its count is '3'"),
        ("tea,jam\nmilk\ntea,egg,ham\nrice,ham,jam,oil\njam\n", {}, "layout='lists'"),
        ("3,14,25,36,47\n5,11,22,33,44\n9,15,26,37,48\n", {}, "values or items"),
        ("user,item\na,b\n", {"item_column": "film"}, "film is none of column 1"),
        ("user,item\na,b\n", {"colour": 1}, "'colour'"),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,  # they hold the time
)
def test_faults_name_their_cause(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize("pack", PACKERS[1:])
def test_the_limit_stops_the_unpacking(read, pack, monkeypatch):
    sizes, check = [], _source.Source.check_size
    monkeypatch.setattr(_source, "LARGEST_TEXT", 2**20)
    monkeypatch.setattr(_source.Source, "check_size", lambda s, n: sizes.append(n) or check(s, n))
    with pytest.raises(ValueError, match="over the limit"):
        read(pack(b"1,2\n" * 2**20))
    assert max(sizes) <= 2**21


def test_the_shared_files(shared):
    folder = shared.parent / "faults" / "files"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        threshold = float(expected["flags"].split()[1]) if expected["flags"] else None
        table = ia.read_interactions(folder / name, threshold=threshold)
        assert [*table.shape, table.to_sparse().sum()] == [
            *expected["shape"],
            expected["positives"],
        ]
    lists = ia.read_interactions(shared / "interactions" / "citeulike_users.dat")
    plays = ia.read_interactions(shared / "interactions" / "lastfm_user_artists.dat", threshold=1)
    assert (lists.shape, len(lists.values)) == ((5551, 16980), 204_986)
    assert (plays.shape, len(plays.values)) == ((1892, 17632), 92_834)
