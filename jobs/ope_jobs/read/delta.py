"""The live files of a Delta table, by its log."""

from collections import defaultdict
from contextlib import suppress
from functools import lru_cache
from urllib.parse import unquote

from ope_jobs.base.errors import InputError
from ope_jobs.spark.files import Entry, Files, local_path
from ope_jobs.spark.files.clouds import Access

LOG = "_delta_log"
CATALOG = "Set up its connector in `spark.settings`, and give `table` in place of `path`."
Tree = dict[str, dict[str, Entry]]
"""By folder, its entries by path."""
_HARMLESS_FEATURES = {
    "columnMapping",  # where it is turned on, and deletion vectors where they exist, are refused
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
}


def delta_tree(files: Files, root: str, access: Access | None) -> Tree:
    """A night lists its tables several times, so the log is replayed only once it has changed."""
    log = tuple(entry for entry in files.children(f"{root}/{LOG}") if not entry.is_folder)
    return _replayed(root, tuple(_storage_options(access).items()), log)


def _storage_options(access: Access | None) -> dict[str, str]:
    from pyarrow import fs

    options = access.for_delta if access else {}
    if access and access.client == "S3FileSystem" and "aws_region" not in options:
        with suppress(OSError):  # deltalake would take us-east-1, and follows no redirect
            options["aws_region"] = fs.resolve_s3_region(access.bucket)
    return options


@lru_cache(maxsize=8)
def _replayed(root: str, options: tuple[tuple[str, str], ...], _log: tuple[Entry, ...]) -> Tree:
    tree: Tree = defaultdict(dict)
    for name, size, modified in _live_files(root, dict(options)):
        path, is_folder = f"{root}/{name}", False
        while path != root and path not in tree[folder := path.rpartition("/")[0]]:
            tree[folder][path] = Entry.of_store(path, is_folder, size, modified)
            path, is_folder = folder, True
    return tree


def _live_files(root: str, options: dict[str, str]) -> list[tuple[str, int, int]]:
    """Their paths below the root, their sizes and their times."""
    import pyarrow as pa
    from deltalake import DeltaTable
    from deltalake.exceptions import DeltaError

    def refuse(what: str, remedy: str = "") -> InputError:
        return InputError(f"The Delta table {root} {what}. {CATALOG} {remedy}".strip())

    try:
        table = DeltaTable(str(local_path(root) or root), storage_options=options or None)
        metadata, features = table.metadata(), set(table.protocol().reader_features or [])
        if unknown := features - _HARMLESS_FEATURES:
            raise refuse(f"needs the reader feature {min(unknown)!r}")
        if metadata.configuration.get("delta.columnMapping.mode", "none") != "none":
            raise refuse("uses column mapping, so its files do not hold the columns' names")
        actions = pa.table(table.get_add_actions(flatten=False))
    except DeltaError as error:
        raise refuse(f"cannot be read by its log ({' '.join(str(error).split()):.300})") from None
    if not len(actions):
        return []
    if "deletionVectors" in features:
        purge = "Or rewrite its files with REORG TABLE ... APPLY (PURGE)."
        try:
            if "deletion_vector" in actions.column_names:
                marked = actions["deletion_vector"].null_count < len(actions)
            else:  # an older deltalake has only this way, which fails beside other features
                marked = any(batch.num_rows for batch in table.deletion_vectors())
        except Exception as error:  # Arrow's stream raises its own kinds
            remedy = f"Or upgrade deltalake. {purge}"
            raise refuse(f"has deletion vectors that cannot be read ({error})", remedy) from None
        if marked:
            raise refuse("has deletion vectors, so its files include deleted rows", purge)
    paths, sizes, times = (
        actions[n].to_pylist() for n in ("path", "size_bytes", "modification_time")
    )
    paths, keys = list(map(unquote, paths)), metadata.partition_columns
    for path in paths:
        if path.startswith("/") or ":/" in path or ".." in path.split("/"):
            raise refuse("has files outside its folder, as a shallow clone does")
        if not all(f"/{key}=" in f"/{path}" for key in keys):
            raise refuse("keeps its partitions' values only in its log")
    return list(zip(paths, sizes, times, strict=True))
