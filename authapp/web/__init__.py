"""The HTTP layer. A view reads the request, calls one flow and answers."""
