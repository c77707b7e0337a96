"""Counters that the processes of one node add up, through files in a folder.

Each process locks the first free file and counts on from what it holds. So totals outlast a worker, however
it ends, and there are never more files than processes at one time. prometheus_client's multi-process mode
leaves a file for every worker there has been, and needs a variable that would take over a host app's metrics.
"""

import contextlib
import errno
import itertools
import logging
import os
import struct
import sys
import threading
import weakref
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from authapp.infra.threads import PerProcess
from authapp.private_files import ensure_private_folder

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

logger = logging.getLogger(__name__)

Key = tuple[str, ...]

# A total, then its key: the parts joined by tabs, padded with zeros.
_RECORD = struct.Struct("d248s")
_RECORDS = 4096
_FILE_BYTES = _RECORDS * _RECORD.size
_DOUBLES_PER_RECORD = _RECORD.size // 8


class Counters:
    """One process's access to the counters in a folder. It takes a file at first use, and another after a fork."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._lock = PerProcess(threading.Lock)
        self._file: _File | None = None
        self._claimed_by: int | None = None
        self._has_warned = False

    def add(self, amounts: Iterable[tuple[Key, float]]) -> None:
        with self._lock():
            if file := self._own_file():
                file.add(amounts)

    def totals(self) -> dict[Key, float] | None:
        """The sums over all processes. None if this one cannot count, since they would then be wrong."""
        with self._lock():
            if not self._own_file():
                return None
        totals: dict[Key, float] = defaultdict(float)
        for path in self._folder.glob("*.counters"):
            for _, key, total in _records_in(path.read_bytes()):
                totals[key] += total
        return totals

    def _own_file(self) -> "_File | None":
        if self._claimed_by != os.getpid():
            try:
                self._file, self._claimed_by = _File(self._folder), os.getpid()
            except OSError as error:
                if not self._has_warned:
                    logger.warning("Requests are not counted until DATA_DIR can be written: %s", error)
                self._file, self._has_warned = None, True
        return self._file


class _File:
    """The first free file in a folder, locked for as long as this object lives, and a copy of it in memory.

    It is written and not mapped, because touching a mapped file that someone has truncated kills the process.
    """

    def __init__(self, folder: Path) -> None:
        ensure_private_folder(folder)
        for number in itertools.count():
            path = folder / f"{number}.counters"
            with open(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as file:  # noqa: PTH123
                if _try_to_lock(file.fileno()):
                    # Filled out at once, so that counting goes on when the disk is full.
                    file.write(bytes(max(0, _FILE_BYTES - file.seek(0, os.SEEK_END))))
                    file.seek(0)
                    self._memory = bytearray(file.read(_FILE_BYTES).ljust(_FILE_BYTES, b"\0"))
                    # A copy of the descriptor keeps the lock.
                    self._descriptor = os.dup(file.fileno())
                    break
        weakref.finalize(self, os.close, self._descriptor)
        self._doubles = memoryview(self._memory).cast("d")
        taken = {number: key for number, key, _ in _records_in(bytes(self._memory))}
        self._places = {key: number * _DOUBLES_PER_RECORD for number, key in taken.items()}
        self._free = (number for number in range(_RECORDS) if number not in taken)

    def add(self, amounts: Iterable[tuple[Key, float]]) -> None:
        changed = []
        for key, amount in amounts:
            if key in self._places or self._make_place(key):
                self._doubles[self._places[key]] += amount
                changed.append(self._places[key])
        if changed:
            # One write for all, of whole records. What a full disk refuses goes out with their next change.
            first, last = min(changed), max(changed)
            with contextlib.suppress(OSError):
                _write_at(self._descriptor, self._doubles[first : last + _DOUBLES_PER_RECORD], first * 8)

    def _make_place(self, key: Key) -> bool:
        if (number := next(self._free, None)) is None:
            return False
        _RECORD.pack_into(self._memory, number * _RECORD.size, 0, "\t".join(key).encode())
        self._places[key] = number * _DOUBLES_PER_RECORD
        return True


def _try_to_lock(descriptor: int) -> bool:
    """Lock a file until it is closed or its process dies. False if another process has it."""
    try:
        if sys.platform == "win32":
            # A byte past the end, because Windows keeps others from reading what is locked.
            os.lseek(descriptor, 2 * _FILE_BYTES, os.SEEK_SET)
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # How Unix, Windows and Wine say that it is locked.
        if error.errno not in (errno.EWOULDBLOCK, errno.EACCES, 0):
            raise
        return False
    return True


def _write_at(descriptor: int, content: "memoryview[float]", offset: int) -> None:
    if sys.platform == "win32":
        os.lseek(descriptor, offset, os.SEEK_SET)
        os.write(descriptor, content)
    else:
        # One system call, since every request makes it.
        os.pwrite(descriptor, content, offset)


def _records_in(content: bytes) -> Iterator[tuple[int, Key, float]]:
    """The number, key and total of each record in use. The file may be short, while it is being made."""
    whole = content.ljust(_FILE_BYTES, b"\0")[:_FILE_BYTES]
    for number, (total, key) in enumerate(_RECORD.iter_unpack(whole)):
        if total > 0:
            yield number, tuple(key.rstrip(b"\0").decode(errors="replace").split("\t")), total
