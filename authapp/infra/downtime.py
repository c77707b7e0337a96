"""When this process last found the database out. Its background jobs look twice a second."""

from dataclasses import dataclass

# Failures this close together are one outage. It is longer than any one attempt can hang.
_LONGEST_GAP_SECONDS = 20


@dataclass(frozen=True, slots=True)
class Downtime:
    first_failure: float = 0
    last_failure: float = 0

    def with_failure_at(self, now: float) -> "Downtime":
        goes_on = now - self.last_failure <= _LONGEST_GAP_SECONDS
        return Downtime(self.first_failure if goes_on else now, now)

    def seconds_since(self, moment: float) -> float:
        return max(0, self.last_failure - max(self.first_failure, moment))
