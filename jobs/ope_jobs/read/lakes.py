"""Table formats whose folders also hold files that are no longer part of the table."""

from collections import defaultdict
from pathlib import PurePosixPath
from urllib.parse import unquote

from ope_jobs.base.errors import InputError
from ope_jobs.spark.files import Entry, Files, local_path
from ope_jobs.spark.files.clouds import Access

_DELTA = "_delta_log"
_SIGNS = {
    ".hoodie": "a Hudi",
    "metadata/*.metadata.json*": "an Iceberg",
    "delete_delta_*": "a transactional Hive",
}
_CATALOG = "Set up its connector in `spark.settings`, and give `table` in place of `path`."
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


class LiveFiles:
    """Lists folders, but inside a Delta table only what its log names."""

    def __init__(self, files: Files, access: Access | None = None) -> None:
        self._files, self._options = files, access.for_delta if access else {}
        self._tables: dict[str, dict[str, dict[str, Entry]]] = {}
        """By table and by folder, the entries by path."""
        self._probed: set[str] = set()

    @property
    def has_delta(self) -> bool:
        return bool(self._tables)

    def holds(self, entry: Entry) -> bool:
        """False for what a path or a glob has found inside a table that no longer has it."""
        parent = entry.path.rpartition("/")[0]
        folder = entry.path if entry.is_folder else parent
        while "=" in (name := folder.rpartition("/")[2]) or name == "data":  # a table's subfolders
            folder = folder.rpartition("/")[0]
        if folder != entry.path:
            self._probe(folder)
        tree = self._tree(parent)
        return tree is None or entry.path in tree.get(parent, {})

    def children(self, folder: str) -> list[Entry]:
        if self._tree(folder) is None:
            entries = self._files.children(folder)
            signs = (_DELTA, ".hoodie", "metadata", "delete_delta_")
            if any(entry.is_folder and entry.name.startswith(signs) for entry in entries):
                self._probe(folder)
        tree = self._tree(folder)
        if tree is None:
            return entries
        return [entry for _, entry in sorted(tree.get(folder, {}).items())]

    def _tree(self, folder: str) -> dict[str, dict[str, Entry]] | None:
        inside = (
            tree for root, tree in self._tables.items() if f"{folder}/".startswith(f"{root}/")
        )
        return next(inside, None)

    def _probe(self, folder: str) -> None:
        if folder in self._probed:
            return
        self._probed.add(folder)
        if self._files.find(f"{folder}/{_DELTA}"):
            self._tables[folder] = _delta_tree(folder, self._options)
            return
        for sign, kind in _SIGNS.items():
            if self._files.find(f"{folder}/{sign}"):
                raise InputError(
                    f"{folder} is {kind} table, whose files include rows that were deleted or "
                    f"replaced. {_CATALOG}"
                )


def _delta_tree(root: str, options: dict[str, str]) -> dict[str, dict[str, Entry]]:
    tree: dict[str, dict[str, Entry]] = defaultdict(dict)
    for name, size, modified in _delta_files(root, options):
        folder, steps = root, PurePosixPath(name).parts
        for depth, step in enumerate(steps, start=1):
            path, is_folder = f"{folder}/{step}", depth < len(steps)
            tree[folder][path] = Entry(path, is_folder, size, modified / 1000, f"{size}:{modified}")
            folder = path
    return tree


def _delta_files(root: str, options: dict[str, str]) -> list[tuple[str, int, int]]:
    """The live files' paths below the root, their sizes and their times."""
    import pyarrow as pa
    from deltalake import DeltaTable
    from deltalake.exceptions import DeltaError

    def refuse(what: str, remedy: str = "") -> InputError:
        return InputError(f"The Delta table {root} {what}. {_CATALOG} {remedy}".strip())

    try:
        table = DeltaTable(str(local_path(root) or root), storage_options=options or None)
        metadata, features = table.metadata(), set(table.protocol().reader_features or [])
        if unknown := features - _HARMLESS_FEATURES:
            raise refuse(f"needs the reader feature {min(unknown)!r}")
        if metadata.configuration.get("delta.columnMapping.mode", "none") != "none":
            raise refuse("uses column mapping, so its files do not hold the columns' names")
        purge = "Or rewrite its files with REORG TABLE ... APPLY (PURGE)."
        try:
            marked = "deletionVectors" in features and any(
                b.num_rows for b in table.deletion_vectors()
            )
        except Exception as error:  # Arrow's stream raises its own kinds
            raise refuse(f"has deletion vectors that cannot be read ({error})", purge) from None
        if marked:
            raise refuse("has deletion vectors, so its files include deleted rows", purge)
        actions = pa.table(table.get_add_actions(flatten=True))
    except DeltaError as error:
        raise refuse(f"cannot be read by its log ({' '.join(str(error).split()):.300})") from None
    if not len(actions):
        return []
    paths, sizes, times = (
        actions[n].to_pylist() for n in ("path", "size_bytes", "modification_time")
    )
    for path in paths:
        if path.startswith("/") or ":/" in path or ".." in path.split("/"):
            raise refuse("has files outside its folder, as a shallow clone does")
        if not all(f"/{column}=" in unquote(f"/{path}") for column in metadata.partition_columns):
            raise refuse("keeps its partitions' values only in its log")
    return list(zip(map(unquote, paths), sizes, times, strict=True))
