import io
import zipfile

import numpy as np
import pytest

from ope_core.inference.tally import BUCKETS, POSITION, Along, Tally
from ope_jobs.base.errors import InputError
from ope_jobs.spark.files import LocalFiles
from ope_jobs.store.nights import Folder
from ope_jobs.store.tallies import dump_tallies, load_tallies


def zipped_again(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(buffer, "w") as new:
        for name in reversed(old.namelist()):
            new.writestr(name, old.read(name), zipfile.ZIP_DEFLATED, 1)
    return buffer.getvalue()


def test_a_file_comes_back_exactly_or_is_refused(tmp_path):
    values = np.random.default_rng(0).normal(size=(BUCKETS, 2))
    tally = Tally.of(np.arange(BUCKETS), {"x": Along(values, POSITION)})
    folder, data = (
        Folder(LocalFiles(), str(tmp_path)),
        dump_tallies({("a",): tally, ("b",): Tally()}),
    )
    for whole in (data, zipped_again(data)):
        folder.write("file", whole)
        (found,) = load_tallies(folder, "file", lambda key: key == ("a",)).values()
        assert (found["x"] == values).all()
    half = len(data) // 2
    for damaged in (b"", data[:half], data[:half] + bytes(64) + data[half + 64 :]):
        folder.write("file", damaged)
        with pytest.raises(InputError, match="file is damaged"):
            load_tallies(folder, "file")
