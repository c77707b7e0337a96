"""The city and country of an IP address, from a local MaxMind-format file that may be replaced at any time."""

import functools
import ipaddress
import logging
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Any

from authapp.errors import SettingsError
from authapp.infra.threads import PerProcess

if TYPE_CHECKING:
    import maxminddb

logger = logging.getLogger(__name__)

_REMEMBERED_PLACES = 1024


class GeoIp:
    def __init__(self, path: Path | None) -> None:
        self._path, self._lock = path, PerProcess(threading.Lock)
        self._version = _version_of(path) if path else None
        self._reader = _open(path) if path else None
        self._look_up = functools.lru_cache(_REMEMBERED_PLACES)(self._read)
        if path and not self._reader:
            raise SettingsError("GEOIP_DATABASE must be a readable MaxMind-format .mmdb file.")

    def locate(self, ip: str | None) -> str | None:
        """Such as "Lisbon, Portugal"."""
        if not self._path or not ip:
            return None
        with self._lock():
            self._follow(self._path)
            return self._look_up(ip)

    def _follow(self, path: Path) -> None:
        """Open the file again if it has changed. One that was removed serves until there is a new one."""
        version = _version_of(path)
        if version in (None, self._version):
            return
        earlier, self._reader, self._version = self._reader, _open(path), version
        self._look_up.cache_clear()
        if earlier:
            earlier.close()
            if not self._reader:
                logger.warning(
                    "GEOIP_DATABASE cannot be read, so no places are shown until it is whole again."
                )

    def _read(self, ip: str) -> str | None:
        try:
            is_public = ipaddress.ip_address(ip).is_global
            record = self._reader.get(ip) if self._reader and is_public else None
        except Exception:  # A file that is rewritten under the reader can make it raise anything.
            return None
        # Once only for a city that is its own country.
        names = dict.fromkeys((_name(record, "city"), _name(record, "country")))
        return ", ".join(filter(None, names)) or None


def _open(path: Path) -> "maxminddb.Reader | None":
    # Late, since only an installation with such a file needs it.
    import maxminddb

    try:
        # Not mapped: `cp` truncates a file first, and touching a truncated map kills the process.
        # Not loaded either: a city database is larger than a whole worker.
        # But Windows lets nobody replace a file that is open, and there is only one process.
        mode = maxminddb.MODE_MEMORY if sys.platform == "win32" else maxminddb.MODE_FILE
        return maxminddb.open_database(str(path), mode)
    except Exception:  # As in a lookup.
        return None


def _version_of(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _name(record: Any, part: str) -> str | None:
    try:
        return str(record[part]["names"]["en"])
    except (KeyError, TypeError):
        return None
