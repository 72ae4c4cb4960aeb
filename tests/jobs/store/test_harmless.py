import json

import pytest

from ope_jobs.config.policies import PolicySpec
from ope_jobs.night.track.night import track_night
from ope_jobs.review.step import make_review, review_files
from ope_jobs.store.harmless import harmless_config, harmless_policy
from ope_jobs.store.series import Setup, settings_of
from tests.jobs.review.nights import POLICIES, configure, day, store_night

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
        "*** --master *** --conf *** *** --conf *** --driver-java-options ***"
    )
    assert harmless_config(found) == found


def test_hidden_arguments_still_tell_policies_apart():
    def series(**args):
        _, identity = settings_of(PolicySpec.model_validate(python(**args)))
        return Setup({}).policy(identity, [])

    spec = python(boost=2.0, by="price", dsn="hush", deep=[{"DB_PWD": "hush", "pin": 73195}])
    found = harmless_policy({"kind": "mixture", "of": [spec]})
    assert "hush" not in str(found) and "73195" not in str(found)
    assert {"boost": 2.0, "by": "price"}.items() <= found["of"][0]["args"].items()
    assert harmless_policy(found) == found
    for name in ("password", "DB_PWD", "api_key", "client_secret", "accessToken"):
        assert series(**{name: "a"}).pools_with(series(**{name: "b"})), name
    for name in ("mode", "sort_key", "tokenizer", "pad_token", "secret_sauce", "bypass_key"):
        assert not series(**{name: "price"}).pools_with(series(**{name: "rating"})), name
    assert not series(by={"sort_key": ["a"]}).pools_with(series(by={"sort_key": ["b"]}))
    assert not series(items=["a"] * 999).pools_with(series(items=["a"] * 998 + ["b"]))


@pytest.mark.parametrize(
    ("key", "value", "pools"),
    [
        ("columns", lambda text: {"shop_key": text}, False),
        ("filter", lambda text: f"page = 'https://shop.example/?tab={text}'", False),
        ("path", lambda text: f"s3://logs/shown?sig={text}", True),
    ],
)
def test_what_is_hidden_of_a_table_counts_unless_it_is_its_address(key, value, pools, tmp_path):
    def setup(text):
        table = {"path": "a", "features": ["shop_key"]}
        return Setup.of(configure(tmp_path, candidates=table | {key: value(text)}))

    ours, theirs = setup("hush"), setup("other")
    assert ours.config == theirs.config and "hush" not in str(ours)
    assert (not ours.policy({}, []).changes(theirs.policy({}, []))) == pools


def test_older_nights_keep_their_series_until_a_hidden_argument_changes(home, tmp_path):
    def sorted_by(column):
        policy = python(sort_key=column) | {"file": "own.py", "inputs": []}
        return configure(tmp_path, policies={"new": policy}, metrics={"clicks": {}})

    def review(config):
        return make_review(config, None, day(2), require="new")

    (tmp_path / "own.py").write_text("")
    by_price = sorted_by("hush")
    for number in (0, 1):
        store_night(by_price, number, slates=300)
    manifest = home / f"store/shop/{day(0)}/record.json"
    stored = json.loads(manifest.read_text())
    del stored["info"]["setup"]["identity"], stored["info"]["policies"]["new"]["identity"]
    manifest.write_text(json.dumps(stored | {"format": 2}))
    assert review(by_price).policies[0].nights == [day(0), day(1)]

    by_rating = sorted_by("rating")
    assert "its settings changed" in " ".join(review(by_rating).required.reasons)
    store_night(by_rating, 2, slates=300)
    (policy,) = review(by_rating).policies
    assert policy.nights == [day(2)] and "only partly recorded" in policy.left_out[1]
    assert "identity" not in "".join(review_files(review(by_rating)).values())
    assert not [file for file in home.rglob("*.json") if "hush" in file.read_text()]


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
