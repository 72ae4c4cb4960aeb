"""A night is the same however its rows are read and cut up."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ope_jobs.base.errors import InputError
from ope_jobs.config import load_config
from ope_jobs.night.extract import step
from ope_jobs.night.slates import StoredSlates
from tests.jobs.logs import DAY, base_log, configure, extracted, softmax_log, write, write_softmax

pytestmark = pytest.mark.usefixtures("spark", "home")
AS_LINES = {"orient": "records", "lines": True, "date_format": "iso"}


@pytest.fixture
def untidy(tmp_path):
    """Rows are repeated, lost and scattered over files, and are stored in several."""
    shown, listed = softmax_log(400)
    clicks = shown[shown["click"] == 1][["slate_id", "item", "timestamp"]]
    write_softmax(tmp_path, shown, listed, tables={"clicks": clicks})
    for name, table in {"impressions": shown, "candidates": listed, "clicks": clicks}.items():
        rows = pd.concat(
            [table.sample(frac=share, random_state=len(name)) for share in (0.97, 0.1)]
        )
        (tmp_path / name).mkdir()
        for part in range(3):
            rows[part::3].to_parquet(tmp_path / name / f"{part}.parquet", index=False)
        path = configure(tmp_path, **{name: {"path": name}})
    return configure(path.parent, spark={"settings": cut_into(3, rows=500)})


def cut_into(partitions, rows):
    return {
        "spark.sql.shuffle.partitions": str(partitions),
        "spark.sql.execution.arrow.maxRecordsPerBatch": str(rows),
    }


def stored(path):
    config = load_config(path)
    return StoredSlates(config, step.extract(config, DAY))


def test_the_slates_do_not_depend_on_partitions_batches_or_shortcuts(untidy):
    def night(name, **spark):
        path = configure(untidy.parent, name=name, spark=spark)
        slates = extracted(path)[1].drop(columns="traces")
        slates["rejected"] = [sorted(map(repr, rows)) for rows in slates["rejected"]]
        return slates, stored(path).summary, stored(path).output.info["parts"]

    expected, summary, parts = night("whole", settings=cut_into(1, rows=100_000))
    slates, own, more_parts = night("cut", shortcuts=False, settings=cut_into(5, rows=70))
    assert summary.counts["duplicate_candidates"] > 0 < summary.counts["shown_not_in_candidates"]
    assert (parts, more_parts) == (1, 5)
    pd.testing.assert_frame_equal(slates, expected)
    assert own == summary


@pytest.mark.parametrize("share", [0.1, 0.5, 0.8, 1.0])
def test_a_sample_is_the_slates_with_the_lowest_unsigned_keys(untidy, share):
    slates = stored(untidy)
    rows = extracted(untidy)[1].query("outcome == 'used'")
    expected = rows["key"][rows["key"].to_numpy().view(np.uint64) / 2**64 < share]
    choice = replace(slates.evaluated, share=share)
    assert sorted(slates.collect(choice)["key"].to_pylist()) == sorted(expected)


def test_stored_slates_that_lack_a_file_are_refused(untidy):
    folder = Path(stored(untidy).output.folder.path, "slates")
    next(folder.glob("part-00001*")).unlink()
    slates = stored(untidy)
    with pytest.raises(InputError, match=r"slates has \d+ files, but \d+ were stored"):
        slates.collect(slates.evaluated)


def test_only_the_rows_that_the_filter_keeps_tell_numbers_from_categories(tmp_path):
    rows = pd.concat([base_log().assign(kind="draft", x="n.a."), base_log().assign(kind="on", x=2)])
    rows.to_json(tmp_path / "log.json", **AS_LINES)
    path = write(tmp_path, log={"path": "log.json", "filter": "kind = 'on'", "context": ["x"]})
    assert extracted(path)[1]["context_0"].tolist() == [2.0, 2.0]
