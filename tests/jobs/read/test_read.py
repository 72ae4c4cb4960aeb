"""Files as people and tools save them give the clean file's rows, or a fault that says why."""

import gzip
import json
import uuid
import zlib
from datetime import UTC, date, datetime

import pandas as pd
import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq
import pytest

from ope_jobs.base import limits
from ope_jobs.base.errors import InputError
from ope_jobs.base.text import is_western
from ope_jobs.config import Config
from ope_jobs.config.sources import Source
from ope_jobs.read.columns import lacks
from ope_jobs.read.listing import Days, list_source
from ope_jobs.read.parts import open_parts
from ope_jobs.read.samples import with_date_style
from ope_jobs.read.select import Want, describe_fault, select

DEFAULTS = Config.model_construct()
WANTS = {
    "item": Want("item", "id"),
    "timestamp": Want("timestamp", "time"),
    "p": Want("show_prob", "number"),
}
CSV = "item,timestamp,show_prob\ncafé,2026-03-02T12:00:00Z,0.25\n007,2026-03-02T12:00:00Z,0.5\n"
JSON = "".join(
    json.dumps({"item": item, "timestamp": 1772452800, "show_prob": p}, ensure_ascii=False) + "\n"
    for item, p in (("café", 0.25), ("007", 0.5))
)
NOON = datetime(2026, 3, 2, 12, tzinfo=UTC)


def read(spark, path, wants=WANTS, **settings):
    source = Source(path=str(path), **settings)
    parts = with_date_style(open_parts(spark, DEFAULTS, "impressions", source, Days()))
    return [row for part in parts for row in select(part, wants).toArrow().to_pylist()]


FILES = {
    "bom.csv": CSV.encode("utf-8-sig"),
    "utf16.csv": CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "legacy.csv": CSV.encode("cp1252"),
    "german.csv": CSV.replace(",", ";").replace("0.", "0,").encode(),
    "title.csv": ("Impressions of March\nExported,today\n\n" + CSV).encode(),
    "excel.csv": ("sep=,\nReport,,\n,,\n" + CSV + ",,\n\n").encode(),
    "names.csv": CSV.replace("item,timestamp,show_prob", ' Item ,"TIMESTAMP",Show Prob').encode(),
    "joined.csv": CSV.replace("007", "item,timestamp,show_prob\n007").encode(),
    "packed.csv.gz": gzip.compress(CSV.encode()),
    "firehose-1-2026": gzip.compress(JSON.encode()),
    "unzipped.csv.gz": CSV.encode(),
    "000000_0.deflate": zlib.compress(CSV.encode()),
    "packed.csv.zst": pa.compress(CSV.encode(), "zstd", asbytes=True),
    "part-0000": CSV.encode(),
    "odd [1] name.csv": CSV.encode(),
    "lines.jsonl": ("\n" + JSON).encode(),
    "bom.jsonl": JSON.encode("utf-8-sig"),
    "utf16.jsonl": JSON.encode("utf-16"),
    "array.json": ("[\n" + JSON.replace("}\n{", "},\n{") + "]").encode(),
    "joined.json.gz": gzip.compress(JSON.replace("\n", "").encode()),
    "segment.json": JSON.replace("{", '{"_metadata": {"file_path": 1}, ').encode(),
    "quotes.json": JSON.replace('"', "'").encode(),
    "pretty.json": JSON.replace(", ", ",\n  ").encode(),
}


@pytest.mark.parametrize("name", FILES)
def test_an_ordinary_file_gives_the_clean_rows(spark, tmp_path, name):
    (tmp_path / name).write_bytes(FILES[name])
    assert read(spark, tmp_path / name) == [
        {"item": "café", "timestamp": NOON, "p": 0.25, "fault": None},
        {"item": "007", "timestamp": NOON, "p": 0.5, "fault": None},
    ]


def test_columnar_files_of_any_types_give_the_clean_rows(spark, tmp_path):
    frame = pd.DataFrame({"item": [7.0], "timestamp": [pd.Timestamp(NOON)], "show_prob": [0.5]})
    frame.to_orc(tmp_path / "a.orc")
    nanos = frame.astype({"item": "int32", "timestamp": "datetime64[ns, UTC]"})
    nanos.to_parquet(tmp_path / "b.parquet")
    naive = frame.astype({"item": "uint64", "show_prob": "float32"})
    naive.assign(timestamp=NOON.replace(tzinfo=None)).to_parquet(tmp_path / "c.parquet")
    for name in ("a.orc", "b.parquet", "c.parquet"):
        assert read(spark, tmp_path / name) == [
            {"item": "7", "timestamp": NOON, "p": 0.5, "fault": None}
        ]


def test_every_spelling_of_one_instant_is_that_instant(spark, tmp_path):
    zoned = ["2026-03-02T12:00:00Z", "2026-03-02T17:30:00+05:30", "2026-03-02 07:00:00.000-0500"]
    zoned += ["2026-03-02 07:00:00.000 America/New_York", "2026-03-02 04:00:00 PST"]
    zoned += ["2026-03-02T13:00+01:00[Europe/Paris]", "2026-03-02 12:00:00 +0000 UTC"]
    local = [
        "2026-03-02 09:00:00 PM",
        "2026-03-02 21:00:00",
        "2026/03/02 21:00",
        "2026-03-02T21:00:00.0000000",
    ]
    epochs = ["1772452800" + "0" * digits for digits in (0, 3, 6, 9)] + ["1772452800.0"]
    (tmp_path / "a.csv").write_text("\n".join(["timestamp", *zoned, *local, *epochs]))
    rows = read(spark, tmp_path, {"at": Want("timestamp", "time")}, time_zone="Asia/Tokyo")
    assert [row["at"] for row in rows] == [NOON] * 16


def test_an_abbreviation_of_several_zones_needs_the_zone(spark, tmp_path):
    (tmp_path / "a.csv").write_text("timestamp,x\n2026-07-02 13:00:00 BST,1\n,1\n")
    wants = {"at": Want("timestamp", "time")}
    ambiguous, blank = (describe_fault(row["fault"]) for row in read(spark, tmp_path, wants))
    assert "`time_zone`" in ambiguous
    assert "column 'timestamp' is blank" in blank
    assert read(spark, tmp_path, wants, time_zone="Europe/London")[0]["at"] == NOON.replace(month=7)


def test_uuids_are_text_and_nanoseconds_are_times_in_a_filter_too(spark, tmp_path):
    ids = [uuid.UUID(int=2**127 + number) for number in range(2)]
    times = pa.array([NOON, NOON.replace(hour=1)], pa.timestamp("ns", "UTC"))
    table = pa.table({"item": pa.array([each.bytes for each in ids], pa.uuid()), "at": times})
    pq.write_table(table, tmp_path / "a.parquet")
    rows = read(spark, tmp_path, {"item": WANTS["item"]}, filter="at > '2026-03-02 06:00:00'")
    assert column(rows, "item") == [str(ids[0])]


def test_a_list_is_read_as_any_tool_prints_it_or_is_a_fault(spark, tmp_path):
    lines = ["item;n", "['a', 'b, c'];[None, np.float64(2.5)]", "['a' 'b, c'];[nan 2.5]"]
    lines += ["[a, 'b, c'];{NULL,2.5}", "[a];", "[a, b];[1, 2", "[a, b];[1, oops]"]
    (tmp_path / "a.csv").write_text("\n".join(lines))
    rows = read(spark, tmp_path, {"item": WANTS["item"], "n": Want("n", "amount")})
    assert column(rows[:6], "item") == ["a", "b, c"] * 3
    found = [n if n == n else None for n in column(rows, "n")]
    assert found == [*[None, 2.5] * 3, None, "fault", "fault", 1, "fault"]


def test_an_ambiguous_date_needs_its_format(spark, tmp_path):
    (tmp_path / "a.csv").write_text("timestamp\n02/03/2026 12:00\n")
    wants = {"at": Want("timestamp", "time")}
    assert "time_format" in read(spark, tmp_path, wants)[0]["fault"]
    assert read(spark, tmp_path, wants, time_format="dd/MM/yyyy HH:mm")[0]["at"] == NOON


def test_a_malformed_row_is_marked_and_is_never_a_null(spark, tmp_path):
    at = "2026-03-02T12:00:00Z"
    broken = [f"a,{at}", f"a,{at},0.5,9", f"a,{at},3d", "a,20260302,0.5", f",{at},0.5"]
    (tmp_path / "a.csv").write_text(CSV * 4 + "\n".join([*broken, f"blank,{at},NA"]))
    *_, short, long, word, day, nameless, blank = read(spark, tmp_path)
    assert "cannot be parsed" in short["fault"]
    assert "cannot be parsed" in long["fault"]
    assert "a.csv: column 'show_prob' is not a finite number" in describe_fault(word["fault"])
    assert "'20260302'" in describe_fault(day["fault"])
    assert "column 'item'" in nameless["fault"]
    assert (blank["p"], blank["fault"]) == (None, None)


def test_a_stray_byte_spoils_only_its_own_row(spark, tmp_path):
    (tmp_path / "a.csv").write_bytes(CSV.encode().replace(b"007", b"0\xff7"))
    whole, damaged = read(spark, tmp_path)
    assert (whole["item"], whole["fault"]) == ("café", None)
    assert "encoding" in damaged["fault"]


@pytest.mark.parametrize("between", ["\n", ""])
def test_a_field_that_only_the_last_json_record_has_is_read(spark, tmp_path, between):
    records = ['{"item":12345678901234567890123}'] * 2500 + ['{"item":15.0,"n":{"w":4}}']
    (tmp_path / "a.json").write_text(between.join(records))
    rows = read(spark, tmp_path, {"item": WANTS["item"], "w": Want("n.w", "number")})
    assert column(rows, "w") == [None] * 2500 + [4]
    assert set(column(rows, "item")) == {"12345678901234567890123", "15"}


def test_a_cut_json_line_and_a_rounded_id_are_faults(spark, tmp_path):
    (tmp_path / "a.jsonl").write_text(JSON + '{"item": "x", "timest\n')
    said = describe_fault(read(spark, tmp_path / "a.jsonl")[2]["fault"])
    assert "a.jsonl: the line cannot be parsed. Mend or remove it" in said
    assert said.endswith("\"timest'")
    pd.DataFrame({"item": [1234567890123456789.0]}).to_parquet(tmp_path / "b.parquet")
    (rounded,) = read(spark, tmp_path / "b.parquet", {"item": WANTS["item"]})
    assert "rounded" in rounded["fault"]


@pytest.mark.parametrize(
    ("name", "data", "says"),
    [
        ("a.parquet", b"not parquet at all", r"a\.parquet cannot be read"),
        ("a.csv", gzip.compress(CSV.encode())[:-20], r"a\.csv cannot be unpacked"),
        ("a.csv", b"PK\x03\x04", "Save it as CSV"),
        ("a.csv", b"x" * (limits.RECORD_BYTES + 9), "past the limit"),
        ("a.csv", CSV.replace("show_prob", "show_prob_v2").encode(), "mean 'show_prob_v2'"),
        ("a.csv", CSV.replace("timestamp", "Item").encode(), "2 columns named 'item'"),
        ("a.csv", b"", "holds no rows"),
        ("a.json", b"{'item': None}\n", "no JSON record.*Expecting value.*None"),
        ("a.csv", CSV.replace("café", "緑茶").encode("shift_jis"), "Set `encoding`.*shift_jis"),
        ("a.csv", CSV.partition("\n")[2].encode(), "no header.*`impressions.header`"),
    ],
    ids=range(10),
)
def test_a_broken_file_is_named_with_the_cause(spark, tmp_path, name, data, says):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(InputError, match=says):
        read(spark, tmp_path / name)


def column(rows, name):
    return [row[name] if row["fault"] is None else "fault" for row in rows]


def test_types_may_drift_and_be_unreadable_where_nothing_uses_them(spark, tmp_path):
    odd = {"half": pa.array([1.0], pa.float16()), "clock": pa.array([1], pa.time32("s"))}
    local = pa.array([NOON.replace(tzinfo=None, hour=21)], pa.timestamp("ns"))
    files = {
        "a": {"item": pa.array([1], pa.int32()), "note": [1], "at": [NOON], "x": [{"n": 1}], **odd},
        "b": {"item": [2], "note": ["one"], "at": local, "x": [{"n": 2.5, "new": 3}], "p": [0.5]},
        "c": {"item": ["3.0"], "note": [[1]], "at": ["2026-03-02T12:00Z"], "half": [0.5]},
    }
    for name, columns in files.items():
        pq.write_table(pa.table(columns), tmp_path / f"{name}.parquet")
    wants = {"item": WANTS["item"], "at": Want("at", "time")}
    wants |= {name: Want(name, "number") for name in ("p", "x.n", "x.new")}
    wants = {name.replace(".", "_"): want for name, want in wants.items()}
    assert [list(row.values()) for row in read(spark, tmp_path, wants, time_zone="Asia/Tokyo")] == [
        ["1", NOON, None, 1, None, None],
        ["2", NOON, 0.5, 2.5, 3, None],
        ["3", NOON, None, None, None, None],
    ]
    with pytest.raises(InputError, match=r"a\.parquet: column 'half' has the type halffloat"):
        read(spark, tmp_path, {"half": Want("half", "number", required=False)})


def test_orc_types_may_drift_too(spark, tmp_path):
    pd.DataFrame({"item": [1], "note": [1]}).to_orc(tmp_path / "a.orc")
    pd.DataFrame({"item": ["b"], "note": [[1]]}).to_orc(tmp_path / "b.orc")
    assert column(read(spark, tmp_path, {"item": WANTS["item"]}), "item") == ["1", "b"]


def test_a_column_that_only_some_orc_files_have_is_known_to_be_absent(spark, tmp_path):
    pd.DataFrame({"item": [1], "paid": [1]}).to_orc(tmp_path / "a.orc")
    pd.DataFrame({"item": [2]}).to_orc(tmp_path / "b.orc")
    pyarrow.orc.write_table(pa.table({}), tmp_path / "empty.orc")
    parts = open_parts(spark, DEFAULTS, "clicks", Source(path=str(tmp_path)), Days())
    assert [lacks(part, "paid") for part in parts] == [False, True]


def test_thousands_are_read_where_the_file_shows_its_decimal_mark(spark, tmp_path):
    files = {
        "a": 'n,id\n"1,234.50",103.0\n"1,234",1.0E7\n"12,34,567",1.5\n1 234,007.0\n',
        "b": "n;id\n1.234,5;a\n1.234;a\n1'234'567;a\n1\u202f234,25;a\n",
        "c": "n;id\n1.234;a\n56;a\n1;1.23457E+11\n",
    }
    for name, text in files.items():
        (tmp_path / f"{name}.csv").write_text(text)
    rows = read(spark, tmp_path, {"n": Want("n", "number"), "id": Want("id", "id")})
    assert column(rows[:4], "id") == ["103", "10000000", "1.5", "007.0"]
    assert column(rows, "n") == [
        *(1234.5, 1234, 1234567, 1234),
        *(1234.5, 1234, 1234567, 1234.25),
        *("fault", 56, "fault"),
    ]


def test_dates_are_read_where_the_column_leaves_no_doubt(spark, tmp_path):
    spelled = ["2 Mar 2026 12:00", "Mon, 02 Mar 2026 12:00:00 GMT", "March 2, 2026 12:00 PM"]
    spelled += ["02/Mar/2026:13:00:00 +0100", "02-MAR-2026 12:00:00.0", "02.03.2026 12:00"]
    (tmp_path / "a.csv").write_text("\n".join(["timestamp;x", *(f"{at};" for at in spelled)]))
    (tmp_path / "b.csv").write_text(
        "timestamp\n" + "02/03/2026 12:00\n" * 1001 + "14/03/2026 12:00 AM\n"
    )
    wants = {"at": Want("timestamp", "time")}
    midnight = datetime(2026, 3, 14, tzinfo=UTC)
    assert column(read(spark, tmp_path, wants), "at") == [NOON] * 1007 + [midnight]
    (tmp_path / "b.csv").write_text("timestamp\n3/2/2026 12:00\n3/14/2026\n")
    assert column(read(spark, tmp_path / "b.csv", wants), "at") == [NOON, midnight]


@pytest.mark.parametrize(("encoding", "item"), [("shift_jis", "表ソ①"), ("gbk", "绿茶")])
def test_a_declared_asian_encoding_is_read(spark, tmp_path, encoding, item):
    written = "cp932" if encoding == "shift_jis" else encoding
    (tmp_path / "a.csv").write_bytes(CSV.replace("café", item).encode(written))
    (tmp_path / "b.json").write_bytes(JSON.replace("café", item).encode(written))
    assert column(read(spark, tmp_path, encoding=encoding), "item") == [item, "007"] * 2


def test_other_scripts_are_told_from_western_text():
    for text in ("Größe,ação,Škoda", "“café” à la carte – 20\xa0€", "£££,élève", "año"):
        assert is_western(text.encode("cp1252")), text
    others = {
        "shift_jis": "カメラ 男,女 りんご",
        "gbk": "男 绿茶",
        "euc-kr": "사과",
        "cp1251": "чай",
    }
    for encoding, words in others.items():
        for word in words.split():
            assert not is_western(f"1,{word},2\n".encode(encoding)), word


def test_rows_that_a_stray_quote_swallows_are_each_a_fault(spark, tmp_path):
    lines = ["item,n,note", 'a,1,"two\nlines"', 'b,1,"5 inch', "c,1,x", "d,1,x", 'e,1,9"', "f,1,x"]
    (tmp_path / "a.csv").write_text("\n".join(lines))
    rows = read(spark, tmp_path, {"item": WANTS["item"]})
    assert column(rows, "item") == ["a", *["fault"] * 4, "f"]


def test_ids_of_several_columns_and_sql_in_a_file_with_no_header(spark, tmp_path):
    (tmp_path / "a.tsv").write_text("a|b\tc\tx y\na\tb|c\tz\n7.0\t\tz\n")
    columns = {"slate_id": ["page", "row"], "user": ["page", "row"]}
    columns["item"] = {"sql": "split(shown, ' ')"}
    settings = {"header": ["page", "row", "shown"], "columns": columns}
    wants = {name: Want(name, "id", nullable=True) for name in columns}
    assert [list(row.values())[:3] for row in read(spark, tmp_path, wants, **settings)] == [
        [r"a\|b|c", r"a\|b|c", "x"],
        [r"a\|b|c", r"a\|b|c", "y"],
        [r"a|b\|c", r"a|b\|c", "z"],
        [None, "7|", "z"],
    ]
    with pytest.raises(InputError, match="3 columns, but `header` has 2"):
        read(spark, tmp_path, wants, header=["page", "row"])
    for sql in ("shwn", "explode(array(1, 2))", "max(page)", "1 +"):
        columns["item"] = {"sql": sql}
        with pytest.raises(InputError, match=r"SQL of `impressions\.columns\.item`"):
            read(spark, tmp_path, wants, **settings)


def listed(path, days):
    (listing,) = list_source(DEFAULTS, Source(path=str(path)), days).values()
    return [file.name for file in listing.files]


@pytest.mark.parametrize(
    "folder",
    [
        "dt=2026-03-0{}",
        "ds=2026030{}/hour=03",
        "year=2026/month=3/day={}",
        "eu/2026/03/0{}",
        "dt=2026-03-0{}%2000%3A00%3A00",
    ],
)
def test_only_the_needed_days_are_listed(tmp_path, folder):
    for day in (1, 2, 3, 8):
        (tmp_path / folder.format(day)).mkdir(parents=True)
        for name in (f"{day}.csv", "_SUCCESS"):
            (tmp_path / folder.format(day) / name).write_text(CSV)
    days = Days(date(2026, 3, 2), date(2026, 3, 3))
    assert listed(tmp_path, days) == listed(tmp_path / "**/*.csv", days) == ["2.csv", "3.csv"]
    assert listed(tmp_path, Days(last=date(2026, 3, 6), snapshot=True)) == ["3.csv"]


def test_a_missing_path_offers_the_nearest_name(tmp_path):
    (tmp_path / "impressions").mkdir()
    with pytest.raises(InputError, match="Did you mean 'impressions'"):
        listed(tmp_path / "impresions" / "a.csv", Days())
