"""Files as people and tools save them give the clean file's rows, or a fault that says why."""

import gzip
import json
from datetime import UTC, date, datetime

import pandas as pd
import pytest

from ope_jobs.base import limits
from ope_jobs.base.errors import InputError
from ope_jobs.config import Config
from ope_jobs.config.sources import Source
from ope_jobs.read.listing import Days, list_source
from ope_jobs.read.parts import open_parts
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
    parts = open_parts(spark, DEFAULTS, "impressions", source, Days())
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
    "part-0000": CSV.encode(),
    "odd [1] name.csv": CSV.encode(),
    "lines.jsonl": ("\n" + JSON).encode(),
    "bom.jsonl": JSON.encode("utf-8-sig"),
    "utf16.jsonl": JSON.encode("utf-16"),
    "array.json": ("[\n" + JSON.replace("}\n{", "},\n{") + "]").encode(),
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
    local = ["2026-03-02 21:00:00", "2026/03/02 21:00", "2026-03-02T21:00:00.0000000"]
    epochs = ["1772452800" + "0" * digits for digits in (0, 3, 6, 9)] + ["1772452800.0"]
    (tmp_path / "a.csv").write_text("\n".join(["timestamp", *zoned, *local, *epochs]))
    rows = read(spark, tmp_path, {"at": Want("timestamp", "time")}, time_zone="Asia/Tokyo")
    assert [row["at"] for row in rows] == [NOON] * 11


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


def test_a_cut_json_line_and_a_rounded_id_are_faults(spark, tmp_path):
    (tmp_path / "a.jsonl").write_text(JSON + '{"item": "x", "timest\n')
    assert "cannot be parsed" in read(spark, tmp_path / "a.jsonl")[2]["fault"]
    pd.DataFrame({"item": [1234567890123456789.0]}).to_parquet(tmp_path / "b.parquet")
    (rounded,) = read(spark, tmp_path / "b.parquet", {"item": WANTS["item"]})
    assert "rounded" in rounded["fault"]


@pytest.mark.parametrize(
    ("name", "data", "says"),
    [
        ("a.parquet", b"not parquet at all", r"a\.parquet cannot be read"),
        ("a.csv", gzip.compress(b"item\n"), r"must end in \.gz"),
        ("a.csv", b"PK\x03\x04", "Save it as CSV"),
        ("a.csv", b"x" * (limits.RECORD_BYTES + 9), "past the limit"),
        ("a.csv", CSV.replace("show_prob", "show_prob_v2").encode(), "mean 'show_prob_v2'"),
        ("a.csv", CSV.replace("timestamp", "Item").encode(), "2 columns named 'item'"),
        ("a.csv", b"", "holds no rows"),
    ],
    ids=range(7),
)
def test_a_broken_file_is_named_with_the_cause(spark, tmp_path, name, data, says):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(InputError, match=says):
        read(spark, tmp_path / name)


def listed(path, days):
    (listing,) = list_source(DEFAULTS, Source(path=str(path)), days).values()
    return [file.name for file in listing.files]


@pytest.mark.parametrize(
    "folder",
    ["dt=2026-03-0{}", "ds=2026030{}/hour=03", "year=2026/month=3/day={}", "eu/2026/03/0{}"],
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
