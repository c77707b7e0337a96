"""Access tokens, refresh tokens, and the one-time tokens of links and second steps."""
