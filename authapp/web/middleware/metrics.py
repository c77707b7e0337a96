"""Count requests for Prometheus. Every label's value comes from a closed list, never from what a client sent."""

import bisect
import socket

from authapp.errors import Refusal
from authapp.infra.counters import Counters, Key
from authapp.infra.trace import Trace
from authapp.settings import Settings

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
        """A gauge that is None is left out."""
        if (totals := self._counters.totals()) is None:
            raise Refusal(
                "unavailable", "Metrics are kept in DATA_DIR, which cannot be written.", retry_after=60
            )
        # Late, since its library takes memory, and many installations are never scraped.
        from authapp.web.middleware.scrape import Scrape

        return Scrape(totals, _BUCKETS, redis_degraded, bound_share).as_text()


def _refresh_outcome(trace: Trace, method: str, route: str) -> str | None:
    """None for the redirects that only lead up to a page's renewal."""
    is_sign_out = (method, route) == ("DELETE", "/auth/refresh")
    if (
        route not in ("/auth/refresh", "/auth/refresh/resend")
        or is_sign_out
        or trace.binding == "asked_again"
    ):
        return None
    return "refused" if trace.refusal not in (None, "refresh_token_reused") else trace.refresh_outcome
