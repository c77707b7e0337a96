"""Mail: the queue it waits in, and how a message is put together."""
