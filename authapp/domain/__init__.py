"""The things authapp knows about, each with its table, queries and pure rules."""
