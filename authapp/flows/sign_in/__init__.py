"""Signing in, re-authenticating and registering, by any method."""
