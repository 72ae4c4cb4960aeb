"""A table format is read by its log, or refused."""

import json
from datetime import date
from pathlib import Path

import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake

from ope_jobs.base.errors import InputError
from ope_jobs.config import Config
from ope_jobs.config.sources import Source
from ope_jobs.read.listing import Days, list_source

SECOND = date(2026, 3, 2)


def listed(path, days=None, **settings):
    source = Source(path=str(path), **settings)
    return list_source(Config.model_construct(), source, days or Days())[None].files


def values(path, days=None):
    return sorted(n for file in listed(path, days) for n in pd.read_parquet(file.path)["n"])


@pytest.fixture
def table(tmp_path):
    rows = pd.DataFrame({"n": [1, 2, 3, 4], "dt": ["2026-03-02"] * 3 + ["2026-03-09"]})
    write_deltalake(tmp_path / "t", rows.assign(shop="a b/c"), partition_by=["dt", "shop"])
    DeltaTable(tmp_path / "t").delete("n = 2")
    return tmp_path / "t"


def test_deleted_rows_stay_deleted_however_the_path_leads_into_the_table(table):
    assert len(list(table.rglob("*.parquet"))) == 3
    assert values(table) == values(table.parent) == values(table / "*/*/*.parquet") == [1, 3, 4]
    assert values(table, Days(SECOND, SECOND)) == values(table / "dt=2026-03-02") == [1, 3]
    DeltaTable(table).create_checkpoint()
    (table / "_delta_log" / f"{0:020}.json").unlink()
    assert values(table) == [1, 3, 4]


def commit(table, *actions):
    version = DeltaTable(table).version() + 1
    (table / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def last(table, kind):
    logs = sorted((table / "_delta_log").glob("*.json"))
    actions = [json.loads(line) for log in logs for line in log.read_text().splitlines()]
    return [action[kind] for action in actions if kind in action][-1]


def test_deletion_vectors_are_refused_once_a_file_has_one(table):
    features = {"readerFeatures": ["deletionVectors"], "writerFeatures": ["deletionVectors"]}
    commit(table, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    assert values(table) == [1, 3, 4]
    add = last(table, "add")
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1}
    vector |= {"sizeInBytes": 34, "cardinality": 1}
    remove = {"path": add["path"], "dataChange": True}
    commit(table, {"remove": remove}, {"add": add | {"deletionVector": vector}})
    with pytest.raises(InputError, match=r"deletion vectors.*`table`.*PURGE"):
        listed(table)


def test_renamed_columns_and_a_broken_log_are_refused(tmp_path, table):
    mapping = {"delta.columnMapping.mode": "name"}
    write_deltalake(tmp_path / "mapped", pd.DataFrame({"n": [1]}), configuration=mapping)
    with pytest.raises(InputError, match="column mapping"):
        listed(tmp_path / "mapped")
    (table / "_delta_log" / f"{2:020}.json").write_text('{"add": {"pa')
    with pytest.raises(InputError, match="cannot be read by its log"):
        listed(table)


@pytest.mark.parametrize(
    ("sign", "path", "settings", "says"),
    [
        ("metadata/v1.metadata.json", ".", {}, "an Iceberg table.*`table`"),
        ("metadata/v1.metadata.json", "data", {}, "an Iceberg table"),
        (".hoodie/hoodie.properties", ".", {}, "a Hudi table"),
        ("_SUCCESS", ".", {"format": "delta"}, "no _delta_log"),
    ],
)
def test_other_folders_are_refused_with_the_remedy(tmp_path, sign, path, settings, says):
    for name in map(Path, (sign, "data/a.parquet")):
        (tmp_path / name.parent).mkdir(exist_ok=True)
        (tmp_path / name).write_text("x")
    with pytest.raises(InputError, match=says):
        listed(tmp_path / path, **settings)
