"""What of a config may be stored, logged to MLflow and shown in the review.

The keys of the schema say what their values are. Where users choose the keys, as in Spark's
settings, a value is kept only if it is known to be harmless.
"""

import hashlib
import json
import re
from functools import lru_cache
from typing import Any

from ope_jobs.base.documents import Settings
from ope_jobs.base.redact import HIDDEN, SECRET_NAME, redact_uri, without_password

DEPLOYMENT = ("spark", "store", "schedule", "mlflow")
"""No result depends on these sections, so what is hidden in them needs no digest."""
_SWITCH_OR_VARIABLE = re.compile(r"true|false|\$\{\w+\}", re.I)
_TUNING = re.compile(
    r"spark\.(?:(?:driver|executor|task|memory|shuffle|default|dynamicAllocation|speculation"
    r"|python\.worker|network|cores)|sql\.(?:shuffle|adaptive|files|execution|autoBroadcast\w+"
    r"|broadcastTimeout|parquet))(?:\.[\w.]+)?"
)
_QUANTITY = re.compile(r"-?\d{1,12}(?:\.\d+)?(?:[kmgt]i?b?|b|ms|s|min|h|d)?", re.I)
_OPTION = re.compile(r"--[a-z]+(?:-[a-z]+)*|-c")
_SQL_WITH_KEY = re.compile(r"aes_(?:en|de)crypt\s*\(|\bsecret\s*\(", re.I)
_HIDDEN_IN_FORMAT_1 = re.compile(
    r"secret|passw|token|credential|[._-]key\b|apikey|\.sas\b|extraJava", re.I
)
"""Text under such keys, anywhere. Today's config must read alike to pool with those records."""
_MOST_DIGESTS = 16  # an argument with more texts gets one for all
DIGESTED = re.compile(r"\*\*\*(?P<digest>[0-9a-f]{8})?")


def harmless_config(config: Settings) -> Settings:
    """It changes nothing the second time, so it also suits what a record holds."""
    found = dict(config)
    for name in found.keys() & DEPLOYMENT:
        found[name] = {key: _deployed(key, value) for key, value in found[name].items()}
    if "policies" in found:
        found["policies"] = _policies(found["policies"])
    logging = found["logging"] = dict(found.get("logging", {}))
    if "policy" in logging:
        logging["policy"] = harmless_policy(logging["policy"])
    if "policies" in logging:
        logging["policies"] = _policies(logging["policies"])
    return {key: without_secrets(value) for key, value in found.items() if key in config}


def harmless_policy(spec: Settings) -> Settings:
    found, columns = dict(spec), spec.get("inputs", [])

    def argument(name: str, value: Any) -> Any:
        if isinstance(value, dict | list) and name != "args" and _texts(value) > _MOST_DIGESTS:
            return digest(json.dumps(value, sort_keys=True))
        if isinstance(value, dict):
            return {key: argument(key, item) for key, item in value.items()}
        if isinstance(value, list):
            return [argument(name, item) for item in value]
        if value is None or isinstance(value, bool):
            return value
        if isinstance(value, str):
            if SECRET_NAME.search(name) or name.lower() == "pwd":
                return HIDDEN
            return value if value in columns else digest(without_password(value))
        return digest(repr(value)) if re.search(r"secret|passw|pwd|pin$", name, re.I) else value

    if "args" in found:
        found["args"] = argument("args", found["args"])
    if "of" in found:
        found["of"] = [harmless_policy(part) for part in found["of"]]
    return dict(without_secrets(found))


def _texts(value: Any) -> int:
    if isinstance(value, dict | list):
        return sum(map(_texts, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str)


def _policies(specs: Settings) -> Settings:
    return {name: harmless_policy(spec) for name, spec in specs.items()}


def without_secrets(value: Any, name: str = "") -> Any:
    """Without what is plainly secret, which is enough for the keys of the schema."""
    if isinstance(value, dict):
        return {key: without_secrets(item, key) for key, item in value.items()}
    if isinstance(value, list):
        return [without_secrets(item) for item in value]
    if not isinstance(value, str) or DIGESTED.fullmatch(value):
        return value
    if _HIDDEN_IN_FORMAT_1.search(name):
        return HIDDEN
    return digest(value) if _SQL_WITH_KEY.search(value) else redact_uri(value)


def _deployed(key: str, value: Any) -> Any:
    if key == "spark_submit":
        return [word if _OPTION.fullmatch(word) else HIDDEN for word in value]
    if isinstance(value, dict):
        return {name: item if _is_harmless(name, item) else HIDDEN for name, item in value.items()}
    return value


def _is_harmless(setting: str, value: object) -> bool:
    text = str(value)
    if _SWITCH_OR_VARIABLE.fullmatch(text):
        return True
    tuning = _TUNING.fullmatch(setting) and not SECRET_NAME.search(setting)
    return bool(tuning and _QUANTITY.fullmatch(text))


@lru_cache(maxsize=4096)
def digest(text: str) -> str:
    """Slow and short, so that it is of little use for guessing a password."""
    if DIGESTED.fullmatch(text):
        return text
    data = text.encode(errors="surrogatepass")
    return HIDDEN + hashlib.pbkdf2_hmac("sha256", data, b"slate-ope", 20_000, 4).hex()
