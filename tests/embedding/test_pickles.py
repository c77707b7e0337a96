"""An app's cache may hold pickles of what the API handed it, and a pickle names its class by module."""

import pickle

import pytest


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("authapp.domain.public_user", "User"),
        ("authapp.embedding.current_user", "CopiedUser"),
        ("authapp.embedding.results", "Identity"),
        ("authapp.embedding.results", "NewSession"),
        ("authapp.embedding.results", "Session"),
    ],
)
def test_a_class_stays_where_a_pickle_looks_for_it(module, name):
    found = pickle.loads(f"c{module}\n{name}\n.".encode())
    assert (found.__module__, found.__name__) == (module, name)
