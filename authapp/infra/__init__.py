"""The outside world: database, Redis, SMTP, files and the clock."""
