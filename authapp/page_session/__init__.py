"""The page session: who is asking for a page, and how the page cookie is renewed."""
