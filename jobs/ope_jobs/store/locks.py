"""One run of a night at a time, on however many machines.

A store in a folder has a file lock. A URI store has a lease besides. A run writes a claim of its
own and then lists the claims, and goes on only if it sees no other. Of two runs, the later one to
write sees both, on any store whose listings show a finished write, as S3, GCS, Azure and HDFS do.
So no conditional write is needed, which neither Arrow's clients nor Hadoop's all offer.
"""

import hashlib
import json
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import date
from functools import cache
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from ope_jobs.base.documents import FORMAT
from ope_jobs.base.home import ope_home
from ope_jobs.base.progress import log
from ope_jobs.spark.files import Files, local_path
from ope_jobs.spark.files.base import is_volume

LEASE_SECONDS = 300.0
"""A claim that was not renewed for this long, by the store's clock, is a dead run's."""
_RENEWALS = 10  # in that time
_BOOT = Path("/proc/sys/kernel/random/boot_id")


class OvertakenError(RuntimeError):
    """Another run got at the night in spite of the lock. This one may be tried again."""

    def __init__(self, day: date) -> None:
        super().__init__(f"Another run has taken over the night {day}, so this one stopped.")


class Lease:
    def __init__(self, files: Files, folder: str, day: date, place: str) -> None:
        self._files, self._folder, self._day, self._place = files, folder, day, place
        self._path = f"{folder}/{day}.{place}.{uuid.uuid4().hex[:12]}"
        self._mutex, self._ended = threading.Lock(), threading.Event()
        self._renewer = threading.Thread(target=self._keep, daemon=True)

    def __enter__(self) -> "Lease":
        try:
            pause = 0.2
            while not self._claim():
                self._files.remove(self._path)
                if pause == 0.2:
                    log.info("%s: waiting for a run of this night on another machine", self._day)
                time.sleep(pause * random.uniform(0.5, 1.5))  # or two waiting runs meet each time
                pause = min(2 * pause, LEASE_SECONDS / 20)
        except BaseException:
            self._withdraw()
            raise
        self._renewer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._renewer.join()
        self._withdraw()

    def renew(self) -> bool:
        """False once another run has removed the claim as a dead one."""
        with self._mutex:
            if held := bool(self._files.find(self._path)):
                self._write()
            return held

    def _claim(self) -> bool:
        self._write()
        listed = self._files.children(self._folder)
        claims = {entry.name: entry for entry in listed if entry.name.startswith(f"{self._day}.")}
        own = claims.pop(self._path.rpartition("/")[2], None)
        if own is None:
            raise OSError(f"{self._path} was written, but the store does not list it.")
        dead = [
            claim
            for name, claim in claims.items()
            if f".{self._place}." in name or own.modified - claim.modified > LEASE_SECONDS
        ]
        for claim in dead:
            self._files.remove(claim.path)
        return len(dead) == len(claims)

    def _write(self) -> None:
        holder = {"format": FORMAT, "host": socket.gethostname(), "pid": psutil.Process().pid}
        self._files.write(self._path, json.dumps(holder).encode())

    def _keep(self) -> None:
        while not self._ended.wait(LEASE_SECONDS / _RENEWALS):
            with suppress(Exception):  # the next try may pass, and publishing checks for itself
                self.renew()

    def _withdraw(self) -> None:
        with suppress(Exception):  # then it lapses
            self._files.remove(self._path)


class NightLock:
    """The thread that holds it may take it again."""

    def __init__(self, surface: str, day: date, home: Path | None) -> None:
        self._surface, self._day, self._is_remote = surface, day, home is not None
        self._folder = (home / "stores" / _digest(surface) if home else Path(surface)) / ".locks"
        self._file = FileLock(self._folder / str(day))
        self._lease: Lease | None = None
        self.seen: dict[str, str | None] = {}
        """By step, the output that the holder has read or written since it took the lock."""

    @staticmethod
    def of(surface: str, day: date) -> "NightLock":
        is_remote = local_path(surface) is None or is_volume(surface)
        return _lock(surface, day, ope_home() if is_remote else None)

    @property
    def is_held(self) -> bool:
        return self._file.is_locked

    @property
    def place(self) -> str:
        """Identifies the lock file on this boot of this machine. Its earlier holders have ended."""
        boot = _BOOT.read_text() if _BOOT.exists() else psutil.boot_time()
        folder = self._folder.stat()
        return _digest(socket.gethostname(), boot, folder.st_dev, folder.st_ino)

    @contextmanager
    def held(self, files: Files) -> Iterator[None]:
        if self.is_held:
            yield
            return
        with ExitStack() as stack:
            try:
                self._file.acquire(timeout=0)
            except Timeout:
                log.info("%s: waiting for another run of this night", self._day)
                self._file.acquire()
            stack.callback(self._file.release)
            if self._is_remote:
                lease = Lease(files, f"{self._surface}/.locks", self._day, self.place)
                self._lease = stack.enter_context(lease)
            self.seen.clear()
            yield

    def confirm(self) -> None:
        if self._lease and not self._lease.renew():
            raise OvertakenError(self._day)


_lock = cache(NightLock)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:10]
