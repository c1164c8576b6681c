"""Expect a refusal or a warning by its code and its columns, whatever its wording."""

import warnings
from contextlib import contextmanager

import pytest

from doubleml_pce import PCEWarning, RefusalError


def listed(naming):
    return naming if isinstance(naming, list) else [naming]


def assert_names(found, text, naming):
    """Check that a refusal or a note holds the columns, and that its text names them too."""
    for column in listed(naming):
        assert column in found.columns, found.columns
        assert str(column) in text, text


@contextmanager
def refused(code, naming=None):
    """Expect a refusal, which concerns a column or a list of columns."""
    with pytest.raises(RefusalError) as caught:
        yield caught
    assert caught.value.code == code, f"{caught.value.code}: {caught.value}"
    if naming is not None:
        assert_names(caught.value, str(caught.value), naming)


@contextmanager
def warned(code, naming=None):
    """Expect a warning. Any other of the package's warnings is passed on."""
    with pytest.warns(PCEWarning) as caught:
        yield caught
    ours = [each for each in caught if isinstance(each.message, PCEWarning)]
    expected = [each.message for each in ours if each.message.code == code]
    assert expected, [str(each.message) for each in ours]
    if naming is not None:
        assert_names(expected[0], str(expected[0]), naming)
    for each in ours:
        if each.message.code != code:
            warnings.warn(each.message, stacklevel=3)


def codes(notes):
    """Return the code of each note of a model or a result."""
    return [note.code for note in notes]
