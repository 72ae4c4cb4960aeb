"""Can a day be evaluated yet, and has an evaluated day's input changed since?

An input without date folders is there once it holds a file, and a catalog table always is. In date
folders, impressions need a file for the day; clicks that or a later day's folder; and for the other
tables an older snapshot will do, unless both of the two days before have one. An arm with no folder
for the day before is not awaited while another arm has logs. Nothing awaits the next day's folder,
in which the clicks just past midnight lie: that takes a marker.
"""

from datetime import date, datetime, timedelta

from ope_jobs.base.days import days_between
from ope_jobs.base.errors import InputError
from ope_jobs.config import Config
from ope_jobs.config.sources import Source
from ope_jobs.read.listing import Days, Listing, list_source
from ope_jobs.spark.files import files_at


def awaited(config: Config, day: date, now: datetime) -> list[str]:
    """What the day still waits for, a line each."""
    due = config.closes(day)
    if now < due:
        return [f"the day and its click window to close, at {due:%Y-%m-%d %H:%M} UTC"]
    from ope_jobs.night.extract.span import sources

    missing = [
        f"the marker {marker}"
        for marker in config.schedule.markers(day)
        if not files_at(marker, config.spark).find(marker)
    ]
    for section, source in sources(config).items():
        missing += _missing_files(config, section, source, day)
    return missing


def changed_nights(config: Config, day: date) -> list[date]:
    """Earlier nights that were provisional, or within `late_days` may have got late rows."""
    from ope_jobs.store.nights import Store
    from ope_jobs.store.record import closed_since, load_record

    def changed(earlier: date) -> bool:
        record = load_record(Store(config), earlier)
        if record is None:
            return False
        from ope_jobs.night.recheck import may_have_changed

        return may_have_changed(config, record)

    recent = days_between(day - timedelta(days=config.schedule.late_days), day)[:-1]
    return sorted({*closed_since(config, day), *filter(changed, recent)})


def _missing_files(config: Config, section: str, source: Source, day: date) -> list[str]:
    try:
        listings = list_source(config, source, Days(day, day))
    except InputError as error:
        return [f"{section}: {error}"]
    missing = [arm for arm, listing in listings.items() if not _arrived(section, listing, day)]
    ended = [arm for arm in missing if _ended(listings[arm], day)]
    if len(ended) < len(listings):
        missing = [arm for arm in missing if arm not in ended]
    return [f"{section} of {day} in {source.paths[arm]}" for arm in missing]


def _arrived(section: str, listing: Listing, day: date) -> bool:
    if listing.files or not listing.partitions:
        return bool(listing.files)
    if section == "impressions":
        return False
    if section.startswith("clicks"):  # a day may have none, which shows once a later one lands
        return listing.partitions[-1] > day
    # The others may be snapshots. Only a table that has been written daily is due daily.
    daily = {day - timedelta(days=1), day - timedelta(days=2)} <= set(listing.partitions)
    return listing.partitions[-1] > day or (listing.partitions[0] < day and not daily)


def _ended(listing: Listing, day: date) -> bool:
    """An arm that did not run on the day before either is over, or has not begun."""
    return bool(listing.partitions) and day - timedelta(days=1) not in listing.partitions
