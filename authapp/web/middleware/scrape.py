"""The counts, in Prometheus's format."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric

from authapp.domain.sessions.rules import Outcome
from authapp.errors import REFUSALS
from authapp.infra.counters import Key

_SERVED = [each.name.lower() for each in Outcome if each not in (Outcome.REUSE, Outcome.UNKNOWN)]

# name: (help, labels, the values that are shown from the start, so that an alert sees the first increase)
_COUNTERS: dict[str, tuple[str, list[str], list[str]]] = {
    "requests": ("Requests answered.", ["method", "route", "status"], []),
    "refusals": ("Requests refused, by error code.", ["code"], list(REFUSALS)),
    "refreshes": ("Refreshes, by what the token got.", ["outcome"], [*_SERVED, "reuse", "refused"]),
    "device_checks": ("What device binding made of a request.", ["outcome"], ["refused", "taken_back"]),
    "redis_misses": ("Requests that had to do without Redis.", ["operation"], ["read", "write"]),
}


@dataclass(frozen=True, slots=True)
class Scrape:
    totals: Mapping[Key, float]
    # The upper bounds of the durations' histogram.
    buckets: Sequence[str]
    redis_degraded: bool | None
    bound_share: float | None

    def as_text(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        for name, (help_text, labels, always_shown) in _COUNTERS.items():
            family = CounterMetricFamily(f"authapp_{name}", help_text, labels=labels)
            series = {(value,): 0 for value in always_shown} | self._series(name)
            for values, total in sorted(series.items()):
                family.add_metric(values, total)
            yield family
        yield self._durations()
        if self.redis_degraded is not None:
            help_text = "1 while the database answers in place of Redis."
            yield GaugeMetricFamily("authapp_redis_degraded", help_text, value=self.redis_degraded)
        if self.bound_share is not None:
            help_text = "The share of live sessions that are bound to a device."
            yield GaugeMetricFamily("authapp_bound_sessions_ratio", help_text, value=self.bound_share)

    def _durations(self) -> Metric:
        family = HistogramMetricFamily(
            "authapp_request_duration_seconds", "Time to answer.", labels=["route"]
        )
        for (route,), seconds in sorted(self._series("seconds").items()):
            so_far = itertools.accumulate(
                self.totals.get(("bucket", route, each), 0) for each in self.buckets
            )
            family.add_metric([route], list(zip(self.buckets, so_far, strict=True)), seconds)
        return family

    def _series(self, name: str) -> dict[Key, float]:
        return {key[1:]: total for key, total in self.totals.items() if key[0] == name}
