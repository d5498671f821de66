"""Which cases of a long test CI runs."""

import pytest


def first_in_ci(cases, count):
    """Mark all but the first `count` of these cases as exhaustive."""
    cases, mark = list(cases), pytest.mark.exhaustive
    rest = (own if type(own) is tuple else (own,) for own in cases[count:])
    return [*cases[:count], *(pytest.param(*own, marks=mark) for own in rest)]
