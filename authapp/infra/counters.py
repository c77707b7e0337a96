"""Counters that the processes of one node add up, through files in a folder.

Each process locks the first free file and counts on from what it holds. So totals outlast a worker, however
it ends, and there are never more files than processes at one time. prometheus_client's own multi-process
mode does neither that nor anything without a variable that would take over a host app's metrics too.
"""

import fcntl
import itertools
import logging
import os
import struct
import threading
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from prometheus_client.mmap_dict import MmapedDict

logger = logging.getLogger(__name__)

# Room for every label set. Written out at once: touching a hole in a mapped file on a full disk kills the process.
_FILE_BYTES = 1024 * 1024


class Counters:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._lock = threading.Lock()
        self._file: MmapedDict | None = None
        self._claimed_by: int | None = None
        self._has_warned = False

    def add(self, amounts: Iterable[tuple[str, float]]) -> None:
        with self._lock:
            if file := self._own_file():
                for key, amount in amounts:
                    file.write_value(key, file.read_value(key)[0] + amount, 0)  # type: ignore[no-untyped-call]

    def totals(self) -> dict[str, float] | None:
        """None if this process cannot count, and the totals would be wrong."""
        with self._lock:
            if not self._own_file():
                return None
        totals: dict[str, float] = defaultdict(float)
        for path in self._folder.glob("*.counters"):
            for key, value in _read(path).items():
                totals[key] += value
        return totals

    def _own_file(self) -> MmapedDict | None:
        if self._claimed_by != os.getpid():
            try:
                self._file, self._claimed_by = self._claim(), os.getpid()
            except OSError as error:
                if not self._has_warned:
                    logger.warning("Requests are not counted until DATA_DIR can be written: %s", error)
                self._file, self._has_warned = None, True
        return self._file

    def _claim(self) -> MmapedDict:
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for number in itertools.count():
            path = self._folder / f"{number}.counters"
            with path.open("ab", buffering=0) as file:
                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    continue
                if not _read(path):
                    file.truncate(0)
                while (missing := _FILE_BYTES - path.stat().st_size) > 0:
                    file.write(bytes(missing))
                # The copy keeps the lock until this process ends.
                os.dup(file.fileno())
                break
        return MmapedDict(str(path))  # type: ignore[no-untyped-call]


def _read(path: Path) -> dict[str, float]:
    """Nothing, from a file that a power cut left damaged."""
    try:
        entries = MmapedDict.read_all_values_from_file(path)  # type: ignore[no-untyped-call]
        return {key: value for key, value, *_ in entries if key}
    except (RuntimeError, ValueError, struct.error):
        return {}
