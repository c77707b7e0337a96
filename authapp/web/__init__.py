"""HTTP only: parse the request, call one flow, respond."""
