"""Sign a browser in to pages with the page cookie, and renew that cookie. docs/sessions.md describes both."""
