"""The one way a benchmark fails."""


class BenchmarkError(Exception):
    """No figure can be trusted: a server did not start, or a request was refused."""
