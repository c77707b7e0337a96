"""Import users from other systems' files, and export them."""
