"""The check of tests/test_remedies.py, for a test of its own or for a table of settings."""

import warnings

import pytest

from tests.test_remedies import test_the_advice_is_given_and_works as given_and_works


def check(case, number, advice):
    """A warning counts as a refusal, so the advice must silence it."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        given_and_works(case, number, advice)


def remedy(*advice):
    """Makes a test of a case that takes `mended`: 0 for the mistake, or else the advice's number."""

    def make(case):
        @pytest.mark.parametrize(("text", "number"), [(text, i) for i, text in enumerate(advice, 1)])
        def test(text, number):
            check(case, number, text)

        return test

    return make


def table(*rows):
    """Makes a test of a case that takes settings. A row is the advice, the wrong settings, and each change
    that follows the advice. None leaves a setting out."""

    def make(case):
        each = [pytest.param(text, wrong, fix, id=text) for text, wrong, *fixes in rows for fix in fixes]

        @pytest.mark.parametrize(("advice", "wrong", "fix"), each)
        def test(advice, wrong, fix):
            right = {key: value for key, value in (wrong | fix).items() if value is not None}
            check(lambda mended: case(**(right if mended else wrong)), 1, advice)

        return test

    return make
