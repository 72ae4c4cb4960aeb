"""Hadoop's settings for an object store, carried over to the clients that need no JVM.

A setting that is neither understood nor known to be harmless is never ignored: it may encrypt,
or choose an identity. It is reported in `Access.hadoop_only`.
"""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from urllib.parse import urlsplit

from ope_jobs.spark.files.base import split_uri

_TUNING = re.compile(
    r"impl(\.disable\.cache)?|(connection|threads|retry|attempts|multipart|fast\.upload|committer"
    r"|buffer|block|readahead|experimental|vectored|prefetch|socket|paging|max|multiobjectdelete"
    r"|directory\.marker|change\.detection|input|inputstream|outputstream|http|io|read|write"
    r"|performance|status|glob|batch|list|bucket\.probe|user\.agent|project\.id)\b(?!.*(signer|proxy)).*"
)
KEY_STORE = "hadoop.security.credential.provider.path"
JAVA_OPTIONS = "spark.driver.extraJavaOptions"
_FOR_CLIENTS = re.compile(r"-D(aws\.|com\.amazonaws\.|javax\.net\.ssl\.|https?\.proxy)")
_FROM_KEYS = {"SimpleAWSCredentialsProvider", "TemporaryAWSCredentialsProvider"}
_FROM_MACHINE = re.compile(
    r"(Default|EnvironmentVariable|IAMInstance|InstanceProfile|(EC2)?Container|WebIdentity|Profile)"
    r"\w*Credentials\w+"
)
_AMAZON = re.compile(r"s3(?:[.-]([a-z]{2}-[a-z-]+-\d))?\.amazonaws\.com")
_FOR_DELTA = {
    "access_key": "aws_access_key_id",
    "secret_key": "aws_secret_access_key",
    "session_token": "aws_session_token",
    "region": "aws_region",
    "account_key": "azure_storage_account_key",
    "sas_token": "azure_storage_sas_key",
    "client_id": "azure_client_id",
    "client_secret": "azure_client_secret",
    "tenant_id": "azure_tenant_id",
}

Options = dict[str, str | bool]


@dataclass(frozen=True, repr=False)  # it holds secrets
class Access:
    client: str
    """A class of pyarrow.fs, and `options` are its arguments."""
    bucket: str
    options: Options
    prefixes: tuple[str, ...]
    """How Hadoop's settings for this store begin."""
    hadoop_only: list[str]

    @property
    def for_delta(self) -> dict[str, str]:
        """The same access, as the storage options of deltalake."""
        options = {new: str(self.options[k]) for k, new in _FOR_DELTA.items() if k in self.options}
        if self.options.get("anonymous"):
            options["skip_signature"] = "true"
        if self.client == "S3FileSystem" and "endpoint_override" in self.options:
            scheme, host = self.options["scheme"], self.options["endpoint_override"]
            options["aws_endpoint_url"] = f"{scheme}://{host}"
            options["aws_allow_http"] = str(scheme == "http").lower()
        return options


def access_to(location: str, settings: Mapping[str, str]) -> Access | None:
    """None where the location is on no object store. `settings` are Hadoop's."""
    scheme, _, authority = split_uri(location)[0].partition("://")
    if scheme not in _CLOUDS or not authority:
        return None
    client, prefixes, translate = _CLOUDS[scheme]
    own = {
        key.removeprefix(prefix): value
        for prefix in prefixes
        for key, value in settings.items()
        if key.startswith(prefix)
    }
    options: Options = {key: value for key, value in translate(authority, own).items() if value}
    left = [prefixes[-1] + key for key in own if not _TUNING.fullmatch(key)]
    if not re.match(r"$|org\.apache\.hadoop\.|com\.google\.cloud\.", own.get("impl", "")):
        left.append(f"fs.{scheme}.impl")
    if settings.get(KEY_STORE):
        left.append(KEY_STORE)
    if _FOR_CLIENTS.search(settings.get(JAVA_OPTIONS, "")):
        left.append(JAVA_OPTIONS)
    return Access(client, authority.partition("@")[0], options, prefixes, sorted(left))


# Each of these takes what it understands out of `own`.
def _s3(bucket: str, own: dict[str, str]) -> Options:
    for key in [key for key in own if key.startswith("bucket.") and key != "bucket.probe"]:
        value = own.pop(key)
        if key.startswith(mine := f"bucket.{bucket}."):
            own[key.removeprefix(mine)] = value
    keys: Options = {
        name.replace(".", "_"): own.pop(name, "")
        for name in ("access.key", "secret.key", "session.token")
    }
    providers = set(re.findall(r"(\w+)\s*(?:,|$)", own.get("aws.credentials.provider", "")))
    if providers == {"AnonymousAWSCredentialsProvider"}:
        keys = {"anonymous": True}
    elif providers and not providers & _FROM_KEYS:
        keys = {}
    if "anonymous" in keys or all(map(_FROM_MACHINE.fullmatch, providers - _FROM_KEYS)):
        own.pop("aws.credentials.provider", "")
    return keys | _s3_endpoint(own)


def _s3_endpoint(own: dict[str, str]) -> Options:
    named, region = own.pop("endpoint", ""), own.pop("endpoint.region", "")
    plain = own.pop("connection.ssl.enabled", "").lower() == "false"
    by_path = own.pop("path.style.access", "").lower() == "true"
    endpoint = named or _variable("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")
    url = urlsplit(endpoint if "://" in endpoint else f"http{'' if plain else 's'}://{endpoint}")
    amazon = _AMAZON.fullmatch(url.netloc)
    if amazon or not endpoint:
        return {"region": region or (amazon and amazon[1]) or ""}
    host = url.hostname or ""
    inside = re.search(r"\.([a-z]{2}-[a-z-]+-\d)\.(vpce\.)?amazonaws\.com", host)
    region = region or (inside[1] if inside else _variable("AWS_REGION", "AWS_DEFAULT_REGION"))
    numeric = re.fullmatch(r"[\d.]+|.*:.*", host)
    return {
        "scheme": url.scheme,
        "endpoint_override": url.netloc + url.path.rstrip("/"),
        "region": region or "us-east-1",
        "force_virtual_addressing": bool(named) and not (by_path or numeric),
    }


def _google(bucket: str, own: dict[str, str]) -> Options:
    anonymous = own.get("auth.type") == "UNAUTHENTICATED"
    # Arrow takes a key file from this variable alone.
    file = _variable("GOOGLE_APPLICATION_CREDENTIALS")
    same = {
        "auth.service.account.json.keyfile": {file},
        "auth.service.account.enable": {"true"},
        "auth.type": {"UNAUTHENTICATED", "APPLICATION_DEFAULT", "COMPUTE_ENGINE"}
        | ({"SERVICE_ACCOUNT_JSON_KEYFILE"} if file else set()),
    }
    for key in [key for key, values in same.items() if own.get(key) in values]:
        del own[key]
    url = urlsplit(own.pop("storage.root.url", ""))
    return {"anonymous": anonymous, "scheme": url.scheme, "endpoint_override": url.netloc}


def _azure(authority: str, own: dict[str, str]) -> Options:
    host = authority.partition("@")[2]
    account, _, domain = host.partition(".")
    domain = domain.partition(".")[2]
    for key in list(own):
        if match := re.fullmatch(rf"(.+)\.([^.]+)\.(?:dfs|blob)\.{re.escape(domain)}", key):
            value = own.pop(key)
            if match[2] == account:
                own[match[1]] = value
    options: Options = {
        "account_name": account,
        "blob_storage_authority": f".blob.{domain}",
        "dfs_storage_authority": f".dfs.{domain}",
    }
    kind = own.get("account.auth.type", "SharedKey")
    login = r"https://login\.microsoftonline\.com/([^/]+)/oauth2/.*"
    tenant = re.fullmatch(login, own.get("account.oauth2.client.endpoint", ""))
    if kind == "SharedKey":
        options["account_key"] = own.pop("account.key", "")
    elif kind == "SAS" and "sas.fixed.token" in own:
        options["sas_token"] = "?" + own.pop("sas.fixed.token").lstrip("?")
    elif tenant and own.get("account.oauth.provider.type", "").endswith("ClientCredsTokenProvider"):
        del own["account.oauth.provider.type"], own["account.oauth2.client.endpoint"]
        options["tenant_id"] = tenant[1]
        options |= {f"client_{k}": own.pop(f"account.oauth2.client.{k}", "") for k in _CLIENT}
    else:
        return options
    own.pop("account.auth.type", "")
    return options


def _variable(*names: str) -> str:
    return next(filter(None, map(os.environ.get, names)), "")


_CLIENT = ("id", "secret")
_Cloud = tuple[str, tuple[str, ...], Callable[[str, dict[str, str]], Options]]
_CLOUDS: dict[str, _Cloud] = {
    "s3": ("S3FileSystem", ("fs.s3.", "fs.s3a."), _s3),
    "s3a": ("S3FileSystem", ("fs.s3a.",), _s3),
    "gs": ("GcsFileSystem", ("google.cloud.", "fs.gs."), _google),
    **{
        scheme: ("AzureFileSystem", (f"fs.{scheme}.", "fs.azure."), _azure)
        for scheme in ("abfs", "abfss", "wasb", "wasbs")
    },
}
