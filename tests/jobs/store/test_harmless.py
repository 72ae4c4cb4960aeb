import json

from ope_jobs.night.track.night import track_night
from ope_jobs.review.step import make_review, review_files
from ope_jobs.store.harmless import harmless_config, harmless_policy
from ope_jobs.store.series import Setup
from tests.jobs.review.nights import POLICIES, configure, store_night

SETTINGS = {
    "spark.sql.catalog.lake.header.Authorization": "Bearer hush",
    "spark.executorEnv.DB_PWD": "73195",
    "spark.myapp.anything": "hush",
    "spark.executor.memory": "8g",
    "spark.hadoop.fs.s3a.secret.key": "${S3_SECRET}",
    "spark.sql.adaptive.enabled": False,
}
SUBMIT = ["spark-submit", "--master", "yarn", "--conf", "spark.a=hush", "--conf=spark.b=hush"]
SUBMIT += ["--conf", "spark.executor.cores=4", "--driver-java-options", "-Dkey=hush"]


def python(**args):
    return {"kind": "python", "class": "own:Policy", "inputs": ["price"], "args": args}


def test_only_values_known_to_be_harmless_are_kept():
    config = {"spark": {"settings": SETTINGS}, "schedule": {"spark_submit": SUBMIT}}
    found = harmless_config(config)
    assert list(found["spark"]["settings"].values()) == [*["***"] * 3, "8g", "***", False]
    assert " ".join(found["schedule"]["spark_submit"]) == (
        "spark-submit --master yarn --conf spark.a=*** --conf=spark.b=*** "
        "--conf spark.executor.cores=4 --driver-java-options ***"
    )
    assert harmless_config(found) == found


def test_hidden_arguments_still_tell_policies_apart():
    def series(**args):
        return Setup({}).policy(harmless_policy(python(**args)), [])

    spec = python(boost=2.0, by="price", dsn="hush", deep=[{"DB_PWD": "hush", "pin": 73195}])
    found = harmless_policy({"kind": "mixture", "of": [spec]})
    assert "hush" not in str(found) and "73195" not in str(found)
    assert {"boost": 2.0, "by": "price"}.items() <= found["of"][0]["args"].items()
    assert harmless_policy(found) == found
    assert series(mode="fast", password="a").pools_with(series(mode="fast", password="b"))
    assert not series(mode="fast").pools_with(series(mode="slow"))
    assert not series(items=["a"] * 999).pools_with(series(items=["a"] * 998 + ["b"]))


def test_none_reaches_the_store_mlflow_or_a_review_also_from_an_older_record(home, tmp_path):
    sections = {"spark": {"settings": SETTINGS}, "schedule": {"spark_submit": SUBMIT}}
    config = configure(tmp_path, policies={"new": POLICIES["new"]}, **sections)
    track_night(config, store_night(config, 0, slates=300))
    written = [file for file in home.rglob("*") if file.is_file() and file.suffix != ".zip"]
    assert {"record.json", "mlflow.db", "config.json", "review.html"} <= {f.name for f in written}
    assert not [file for file in written if b"hush" in file.read_bytes()]

    (manifest,) = home.glob("store/*/*/record.json")
    stored = json.loads(manifest.read_text())
    stored["info"]["setup"]["config"] |= sections
    manifest.write_text(json.dumps(stored))
    shown = "".join(review_files(make_review(config, None, None)).values())
    assert "spark.myapp.anything" in shown and "hush" not in shown
