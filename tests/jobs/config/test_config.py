from datetime import timedelta

import pytest

from ope_jobs.base import limits
from ope_jobs.base.errors import InputError
from ope_jobs.config import load_config

GOOD = """\
name: home
impressions: {path: logs, propensity: conditional}
clicks: {path: clicks, window: 1.5h}
candidates: {path: items.csv, features: [größe]}
logging: {arm: no}
policies:
  007: {kind: softmax, score: s, temperature: 1e-1}
"""


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "ope.yaml").write_bytes(text.encode(encoding))
    return load_config(tmp_path / "ope.yaml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_values_keep_their_meaning_however_the_file_is_saved(tmp_path, encoding):
    text = GOOD.replace("\n", "\r\n").replace("kind: softmax", "Kind: Softmax")
    config = load(tmp_path, text, encoding)
    assert config.impressions.path == str(tmp_path / "logs")
    assert config.clicks.window == timedelta(minutes=90)
    assert config.features == ["größe"]
    assert config.logging.arm == ["no"]
    assert config.policies["007"].temperature == [0.1]


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        ("temperature", "temprature", "policies.007: unknown key 'temprature'. Did you mean 'temp"),
        ("kind: softmax", "kind: softmx", "Did you mean 'softmax'"),
        ("temperature: 1e-1", "epsilon: 0.1", "`epsilon` is not for kind softmax"),
        ("1e-1", "0", "greater than 0"),
        ("1e-1", "nan", "finite"),
        (", propensity: conditional", "", "`propensity` is required"),
        ("1.5h", "30", "Give a unit"),
        ("name: home", "name: home\nname: away", "line 2"),
        ("name: home", "name: ../home", "name:"),
        ("name: home", "name: home\ntimezone: Asia/Tokio", "Asia/Tokyo"),
        ("path: logs,", "path: logs, columns: {usr: member},", "Did you mean 'user'"),
        ("candidates: {path: items.csv, features: [größe]}", "", "`candidates` is required"),
        ("name: home", "name: home\ngate: {support: {alpah: 1}}", "Did you mean 'alpha'"),
        ("name: home", "name: home..page", "single dots to name a DAG"),
        ("name: home", "name: home\nq_model: papre", "Did you mean 'paper'"),
        ("  007", "\t007", "not tabs"),
        ("name: home", "name: !!python/object/apply:os.getcwd []", "not valid YAML"),
    ],
)
def test_a_wrong_config_names_the_file_and_the_cause(tmp_path, old, new, says):
    with pytest.raises(InputError) as error:
        load(tmp_path, GOOD.replace(old, new))
    assert says in str(error.value)
    assert "ope.yaml" in str(error.value)


def test_a_missing_config_offers_its_neighbour(tmp_path):
    load(tmp_path, GOOD)
    with pytest.raises(InputError, match=r"Did you mean 'ope\.yaml'"):
        load_config(tmp_path / "ope.yml")


@pytest.mark.parametrize(
    "text",
    [
        "#" * (limits.CONFIG_BYTES + 1),
        "a: " + "[" * 5000,
        "a: &a [*a]",
        "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60)),
        GOOD.replace("1e-1", str(list(range(1, limits.POLICIES + 2)))),
    ],
    ids=["size", "depth", "cycle", "aliases", "policies"],
)
def test_a_config_past_the_limits_is_refused(tmp_path, text):
    with pytest.raises(InputError, match="past the limit"):
        load(tmp_path, text)


def test_a_grid_is_one_policy_for_each_value(tmp_path):
    targets = load(tmp_path, GOOD.replace("1e-1", "[0.5, 2]")).targets
    assert {name: spec.temperature for name, spec in targets.items()} == {
        "007 temperature=0.5": [0.5],
        "007 temperature=2.0": [2.0],
    }
