"""The applications that authapp is compared with."""
