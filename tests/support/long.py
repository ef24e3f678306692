"""Leaving the slowest cases of a test to `make test-long`."""

import pytest


def long_for(cases, *slow):
    """The `cases`, with the mark `long` on those that are `slow`. Each of these must be one of them."""
    cases = list(cases)
    assert all(case in cases for case in slow), slow
    rows = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [pytest.param(*row, marks=[pytest.mark.long] if case in slow else []) for case, row in zip(cases, rows)]
