"""The city and country of an address, from a local MaxMind-format file."""

import ipaddress
from pathlib import Path
from typing import Any

import maxminddb

from authapp.errors import SettingsError


class Places:
    def __init__(self, path: Path | None) -> None:
        try:
            self._reader = maxminddb.open_database(str(path)) if path else None
        except (maxminddb.InvalidDatabaseError, OSError, ValueError):
            raise SettingsError("GEOIP_DATABASE must be a readable MaxMind-format .mmdb file.") from None

    def locate(self, address: str | None) -> str | None:
        if not self._reader or not address:
            return None
        try:
            record = self._reader.get(address) if ipaddress.ip_address(address).is_global else None
        except (maxminddb.InvalidDatabaseError, ValueError):
            return None
        # Once only for a city that is its own country.
        names = dict.fromkeys((_name(record, "city"), _name(record, "country")))
        return ", ".join(filter(None, names)) or None


def _name(record: Any, part: str) -> str | None:
    try:
        return str(record[part]["names"]["en"])
    except (KeyError, TypeError):
        return None
