"""Benchmarks of authapp; README.md beside this file gives the method."""
