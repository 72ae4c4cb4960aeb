"""Did anything come late for a finished night?

Its files nearly always change, as it also reads the next day's folder. Where their statistics
show that the new files begin too late, that is the answer. Otherwise the slates are extracted
again, and compared with those that the night's result was computed from.
"""

import hashlib
import json
from dataclasses import asdict, dataclass, replace
from datetime import date

from pyspark.sql import functions as F

from ope_jobs.base.documents import FORMAT, as_json, from_json
from ope_jobs.config import Config
from ope_jobs.night.extract.span import Span, listed, version_of
from ope_jobs.night.extract.step import extract
from ope_jobs.night.extract.summary import Extraction
from ope_jobs.night.slates import StoredSlates
from ope_jobs.read.footers import ZONES, time_ranges
from ope_jobs.spark.files import Entry, files_at
from ope_jobs.store.nights import Output, Store, fingerprint
from ope_jobs.store.record import Input, Record, load_record

_FILE = "recheck.json"


@dataclass(frozen=True)
class Rechecked:
    """What is known of a record's inputs. It lies beside the record, and is replaced with it."""

    inputs: list[Input]
    """The latest that are known to give the record's slates."""
    token: str | None = None
    """The slates that were extracted from those."""
    content: str | None = None
    """A digest of the record's slates, which may have been replaced since."""

    @classmethod
    def of(cls, record: Record) -> "Rechecked":
        try:
            return from_json(cls, json.loads(record.output.folder.read(_FILE)))
        except (FileNotFoundError, ValueError, TypeError):
            return cls(record.inputs)

    def save(self, record: Record) -> None:
        record.output.folder.write(_FILE, json.dumps({"format": FORMAT, **asdict(self)}).encode())


def may_have_changed(config: Config, record: Record) -> bool:
    """By the files' names and footers alone. A catalog table always may have."""
    span, before = Span.of(config, record.day), Rechecked.of(record).inputs
    now = list(listed(config, span))
    if len(now) != len(before):
        return True
    return not all(
        entry["version"]
        and (entry["section"], entry["location"]) == (old["section"], old["location"])
        and (entry == old or _only_later(config, span, old, location, files))
        for (entry, location, files), old in zip(now, before, strict=True)
    )


def recheck(config: Config, day: date) -> Output:
    """Extract the night, and note if that gives its record's slates. Hold its lock."""
    night = Store(config).night(day)
    record, old = load_record(Store(config), day), night.output("slates")
    if record is None or record.provisional:
        return extract(config, day)
    known, in_doubt = Rechecked.of(record), may_have_changed(config, record)
    if in_doubt and known.content is None and old and _were_used(old, record, known):
        known = replace(known, content=_content(config, old))
        known.save(record)
    slates = extract(config, day)
    if in_doubt:
        same = known.content is not None and known.content == _content(config, slates)
    else:  # unless a file came just now
        same = not may_have_changed(config, record)
    if same:
        replace(known, inputs=_inputs(slates), token=slates.token).save(record)
    return slates


def still_holds(config: Config, record: Record) -> bool:
    """Whether `recheck` has found the stored slates to be the same as the record's."""
    slates = Store(config).night(record.day).output("slates")
    return slates is not None and slates.token == Rechecked.of(record).token


def _only_later(config: Config, span: Span, old: Input, location: str, files: list[Entry]) -> bool:
    """Whether the old files are all still there, and the new ones begin after the night's end."""
    source, added = config.sources[old["section"]], len(files) - old.get("files", 0)
    if added <= 0 or old["section"] in ("items", "users"):
        return False
    new = set(sorted(files, key=lambda file: file.modified)[-added:])
    if version_of([file for file in files if file not in new]) != old["version"]:
        return False
    end = span.end + span.margin
    if source.time_zone:  # the footers then hold local times
        end += ZONES
    ranges = time_ranges(files_at(location, config.spark), list(new), source, complete=True)
    return all(times and times[0] > end for times in ranges)


def _inputs(slates: Output) -> list[Input]:
    return slates.typed(Extraction).info.inputs


def _were_used(slates: Output, record: Record, known: Rechecked) -> bool:
    """Whether these are the record's slates, or ones that were found equal to them."""
    older = slates.created <= record.output.created and _inputs(slates) == record.inputs
    return older or slates.token == known.token


def _content(config: Config, output: Output) -> str:
    """A digest of the slates, whatever their order and whatever else their input files held."""
    slates = StoredSlates(config, output)
    rows, summary = slates.frame.drop("counts", "rejected", "traces"), slates.summary
    hashes = F.xxhash64(*(F.col(f"`{name}`") for name in rows.columns)).cast("decimal(38, 0)")
    total = rows.agg(F.sum(hashes)).collect()[0][0]
    catalogue = b"" if slates.catalogue is None else output.folder.read("catalogue.arrow")
    missed = {name: n for name, row in summary.late_rows.items() if (n := row.get("tonight"))}
    sums = summary.counts, summary.rewards, missed, as_json(slates.layout)
    return fingerprint(total, sums, hashlib.sha256(catalogue).hexdigest())
