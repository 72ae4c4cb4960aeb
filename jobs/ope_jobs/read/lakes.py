"""A folder is plain only if nothing says otherwise.

Table formats and committers leave files behind that are no longer, or never were, part of the
table. Their marks are looked for in a file's folder and in each one above it, however the path was
written, and are then followed or refused.
"""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from urllib.parse import unquote

from py4j.protocol import Py4JJavaError

from ope_jobs.base.errors import InputError
from ope_jobs.read.delta import CATALOG, LOG, Tree, delta_tree
from ope_jobs.spark.files import Entry, Files
from ope_jobs.spark.files.base import split_uri
from ope_jobs.spark.files.clouds import Access

Keeps = Callable[[str], bool]
"""Whether a commit log keeps a file, given its path below the log's folder."""
_STREAM, _COMMITS, _MANIFEST, _LEFTOVERS = "_spark_metadata", "_committed", "manifest", "leftovers"
MARKS = {
    LOG: f"{LOG} does not list them",
    _STREAM: f"{_STREAM} does not list them",
    _COMMITS: f"the {_COMMITS} markers have removed them or do not list them",
    _MANIFEST: "the manifest does not list them",
    _LEFTOVERS: "their names mark them as unfinished, or as side files such as a manifest",
}
"""Why each mark rules files out."""
_AT_ROOTS = (LOG, _STREAM, ".hoodie", "metadata", "snapshot")
_REFUSED = {  # a name in the folder, and one that must be inside that
    "a Hudi": (r"\.hoodie(_partition_metadata.*)?", None),
    "an Iceberg": ("metadata", r"v?\d+(-.*)?(\.gz)?\.metadata\.json(\.gz)?"),
    "a Paimon": ("snapshot", r"snapshot-\d+"),
}
_HIVE = re.compile(r"(base_\d{7}|delta_\d{7}_\d{7}|delete_delta_\d+_\d+)(_\d{4})?(_v\d+)?")
_NO_ROWS = re.compile(
    r".*(\.(_copying_|tmp|inprogress|partial|crdownload|filepart|bak)|~)"  # unfinished, or replaced
    r"|.*\.(metadata|crc|md5|sha\d+)|(.*[-_.])?manifest(\.\w+)?"  # about the files beside them
    r"|readme(\..*)?|thumbs\.db|desktop\.ini",
    re.I,
)


def is_hidden(name: str) -> bool:
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)


class LiveFiles:
    """The files at and below `base` that hold a table's rows."""

    def __init__(self, files: Files, base: str, access: Access | None = None) -> None:
        self._files, self._base, self._access = files, base, access
        self._listed, self._marks = cache(files.children), cache(self._marks_of)
        self.found: Counter[str] = Counter()
        """Each kind of mark that was met, with the number of files that it ruled out."""

    def children(self, folder: str) -> list[Entry]:
        tree = self._marks(folder)[0]
        if tree is None:
            return [entry for entry in self._listed(folder) if not is_hidden(entry.name)]
        return [entry for _, entry in sorted(tree.get(folder, {}).items())]

    def holds(self, file: Entry) -> bool:
        folder = file.path.rpartition("/")[0]
        tree, logs = self._marks(folder)
        verdicts = [(mark, keeps(file.path[len(root) + 1 :])) for root, mark, keeps in logs]
        if tree is not None:
            verdicts.append((LOG, file.path in tree.get(folder, {})))
        if _NO_ROWS.fullmatch(file.name) and file.path != self._base:
            verdicts = [(_LEFTOVERS, False)]
        against = [mark for mark, kept in verdicts if not kept]
        if against:
            self.found[against[0]] += 1
        return not against

    def _marks_of(self, folder: str) -> tuple[Tree | None, list[tuple[str, str, Keeps]]]:
        """The Delta table that the folder is in, and the other logs that bear on it."""
        is_top = not split_uri(folder)[1].strip("/")
        tree, logs = (None, []) if is_top else self._marks(folder.rpartition("/")[0])
        if tree is not None:
            return tree, logs
        entries = {entry.name: entry for entry in self._entries(folder)}
        if LOG in entries:
            self.found.setdefault(LOG, 0)
            return delta_tree(self._files, folder, self._access), []
        if kind := self._refused(folder, entries):
            raise InputError(
                f"{folder} belongs to {kind} table, whose files include rows that were deleted or "
                f"replaced. {CATALOG}"
            )
        try:
            own = [log for read in _LOGS for log in read(self._files, entries)]
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{folder} has a commit log that cannot be read ({error!r:.200}), so nothing says "
                "which files count. Run again once its writer has finished, or restore the log."
            ) from None
        self.found.update({mark: 0 for mark, _ in own})
        return None, [*logs, *((folder, mark, keeps) for mark, keeps in own)]

    def _refused(self, folder: str, entries: dict[str, Entry]) -> str | None:
        if any(map(_HIVE.fullmatch, [folder.rpartition("/")[2], *entries])):
            return "a transactional Hive"
        for kind, (name, inner) in _REFUSED.items():
            for path in (entries[n].path for n in entries if re.fullmatch(name, n)):
                with suppress(PermissionError):  # then it is somebody else's folder of that name
                    if not inner or any(re.match(inner, e.name) for e in self._listed(path)):
                        return kind
        return None

    def _entries(self, folder: str) -> list[Entry]:
        """A folder above the base may be huge or forbidden, so only a few names are asked for."""
        if f"{folder}/".startswith(f"{self._base}/"):
            return self._listed(folder)
        entries = []
        with suppress(OSError, Py4JJavaError):
            for name in _AT_ROOTS:
                if entry := self._files.entry(f"{folder}/{name}"):
                    entries.append(entry)
        return entries


def _streamed(files: Files, entries: dict[str, Entry]) -> Iterator[tuple[str, Keeps]]:
    """Spark's file sink lists each batch's files, and now and then all of them so far."""
    if _STREAM not in entries:
        return
    batches = [e for e in files.children(entries[_STREAM].path) if e.name[0].isdigit()]
    live = defaultdict(list)
    for batch in sorted(batches, key=lambda e: -int(re.findall(r"\d+", e.name)[0])):
        actions = map(json.loads, files.read(batch.path).splitlines()[1:])
        for path in (unquote(action["path"]) for action in actions if action["action"] == "add"):
            live[path.rpartition("/")[2]].append(path)
        if batch.name.endswith(".compact"):
            break

    def keeps(path: str) -> bool:
        """The log's paths are those of the place where the table was written."""
        return any(f"/{whole}".endswith(f"/{path}") for whole in live[path.rpartition("/")[2]])

    yield _STREAM, keeps


def _committed(files: Files, entries: dict[str, Entry]) -> Iterator[tuple[str, Keeps]]:
    """Databricks marks the start and the commit of each write, whose id is in its files' names."""
    marks = [m for name in entries if (m := re.fullmatch(r"_(started|committed)_(\w+)", name))]
    commits = [json.loads(files.read(entries[m[0]].path)) for m in marks if m[1] == "committed"]
    added, removed = ({n for c in commits for n in c.get(key, [])} for key in ("added", "removed"))
    writes = {mark[2] for mark in marks}

    def keeps(path: str) -> bool:
        write = re.match(r"[^/]*-tid-(\d+)-[^/]*$", path)
        return path not in removed and (path in added or not write or write[1] not in writes)

    if marks:
        yield _COMMITS, keeps


def _unloaded(files: Files, entries: dict[str, Entry]) -> Iterator[tuple[str, Keeps]]:
    """Redshift lists an UNLOAD's files. An earlier, larger one may have left more."""

    def keeps(manifest: Entry, text: bytes) -> Keeps:
        prefix = re.escape(manifest.name.removesuffix(_MANIFEST))
        part = re.compile(rf"{prefix}\d+_part_\d+[^/]*")
        urls = [listed["url"] for listed in json.loads(text)["entries"]]
        beside = (url.rpartition("/")[2] for url in urls)
        live = set(filter(part.fullmatch, beside))
        if live & entries.keys() and (lost := live - entries.keys()):
            raise InputError(f"{manifest.path} lists {min(lost)}, which is not there. Restore it.")
        return lambda path: path in live or not part.fullmatch(path)

    for name, entry in entries.items():
        is_manifest = name.endswith(_MANIFEST) and not entry.is_folder
        if is_manifest and b'"entries"' in (text := files.read(entry.path)):
            yield _MANIFEST, keeps(entry, text)


_LOGS = (_streamed, _committed, _unloaded)
