"""A session is one sign-in on one device: a family of refresh tokens, kept in one row."""
