"""A small MaxMind-format database."""

from mmdb_writer import MMDBWriter
from netaddr import IPSet


def write_geoip_database(path, places):
    """`places` gives each network its names, as {"city": ..., "country": ...}."""
    writer = MMDBWriter(ip_version=6, ipv4_compatible=True, database_type="GeoIP2-City")
    for network, names in places.items():
        writer.insert_network(
            IPSet([network]), {part: {"names": {"en": name}} for part, name in names.items()}
        )
    writer.to_db_file(str(path))
    return path
