"""Count requests for Prometheus. Every label's value comes from a closed list, never from what a client sent."""

import bisect
import itertools
import socket
from types import SimpleNamespace
from typing import Any

from authapp.domain.sessions.rules import Outcome
from authapp.errors import REFUSALS, Refusal, full_names
from authapp.infra.counters import Counters, Key
from authapp.infra.logs import Trace
from authapp.settings import Settings

_SERVED = [each.name.lower() for each in Outcome if each not in (Outcome.REUSE, Outcome.UNKNOWN)]

# name: (help, labels, the values that are shown from the start, so that an alert sees the first increase)
_COUNTERS: dict[str, tuple[str, list[str], list[str]]] = {
    "requests": ("Requests answered.", ["method", "route", "status"], []),
    "refusals": ("Requests refused, by error code.", ["code"], list(REFUSALS)),
    "refreshes": ("Refreshes, by what the token got.", ["outcome"], [*_SERVED, "reuse", "refused"]),
    "device_checks": ("What device binding made of a request.", ["outcome"], ["refused", "taken_back"]),
    "redis_misses": ("Requests that had to do without Redis.", ["operation"], ["read", "write"]),
}
# The upper bounds of the durations' histogram, in seconds.
_BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)
_BUCKETS = [*(str(float(bound)) for bound in _BOUNDS), "+Inf"]


class Metrics:
    def __init__(self, settings: Settings) -> None:
        # Nodes may share DATA_DIR, and each reports only itself.
        self._counters = Counters(settings.data_dir / "metrics" / f"{socket.gethostname()}-{settings.port}")

    def count(self, trace: Trace, method: str, route: str, status: str, seconds: float) -> None:
        amounts: list[tuple[Key, float]] = [
            (("requests", method, route, status), 1),
            (("bucket", route, _BUCKETS[bisect.bisect_left(_BOUNDS, seconds)]), 1),
            (("seconds", route), seconds),
        ]
        if trace.refusal:
            amounts.append((("refusals", trace.refusal), 1))
        if trace.redis_missed:
            amounts.append((("redis_misses", trace.redis_missed), 1))
        if trace.binding:
            amounts.append((("device_checks", trace.binding), 1))
        if outcome := _refresh_outcome(trace, method, route):
            amounts.append((("refreshes", outcome), 1))
        self._counters.add(amounts)

    def exposition(self, *, redis_degraded: bool | None, bound_share: float | None = None) -> bytes:
        """The node's counts, and each gauge that is not None, in Prometheus's text format."""
        if (totals := self._counters.totals()) is None:
            raise Refusal(
                "unavailable",
                full_names("Metrics are kept in DATA_DIR, which cannot be written."),
                retry_after=60,
            )
        # Late, since the library takes memory, and many installations are never scraped.
        from prometheus_client import core, generate_latest

        families: list[core.Metric] = []
        for name, (help_text, labels, always_shown) in _COUNTERS.items():
            families.append(counter := core.CounterMetricFamily(f"authapp_{name}", help_text, labels=labels))
            series = {(value,): 0 for value in always_shown} | _series(totals, name)
            for values, total in sorted(series.items()):
                counter.add_metric(values, total)
        name, help_text = "authapp_request_duration_seconds", "Time to answer."
        families.append(durations := core.HistogramMetricFamily(name, help_text, labels=["route"]))
        for (route,), seconds in sorted(_series(totals, "seconds").items()):
            so_far = itertools.accumulate(totals.get(("bucket", route, each), 0) for each in _BUCKETS)
            durations.add_metric([route], list(zip(_BUCKETS, so_far, strict=True)), seconds)
        for name, help_text, value in (
            ("redis_degraded", "1 while the database answers in place of Redis.", redis_degraded),
            ("bound_sessions_ratio", "The share of live sessions that are bound to a device.", bound_share),
        ):
            if value is not None:
                families.append(core.GaugeMetricFamily(f"authapp_{name}", help_text, value=value))
        collector: Any = SimpleNamespace(collect=lambda: families)
        return generate_latest(collector)


def _series(totals: dict[Key, float], name: str) -> dict[Key, float]:
    """One counter's totals, by the values of its labels."""
    return {key[1:]: total for key, total in totals.items() if key[0] == name}


def _refresh_outcome(trace: Trace, method: str, route: str) -> str | None:
    """What to count a refresh as. None for other requests, and for the redirects that lead up to a renewal."""
    is_sign_out = (method, route) == ("DELETE", "/auth/refresh")
    if (
        route not in ("/auth/refresh", "/auth/refresh/resend")
        or is_sign_out
        or trace.binding == "asked_again"
    ):
        return None
    return "refused" if trace.refusal not in (None, "refresh_token_reused") else trace.refresh_outcome
