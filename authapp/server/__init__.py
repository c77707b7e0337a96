"""What only a web server needs: its settings, and the classes that it loads."""

from authapp.infra.hash_queue import MAX_ADMITTED
from authapp.settings.providers import MAX_WAITING


def thread_count(providers: int) -> int:
    """A process's threads: one for each sign-in that may wait for a hash or a provider, and 16 that stay free."""
    return MAX_ADMITTED + MAX_WAITING * providers + 16
