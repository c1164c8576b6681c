"""Read a table as a user would, and follow the advice that comes back."""

import re
import warnings

import pandas as pd

from doubleml_pce import DoubleMLPCEData


def read(frame, **options):
    return DoubleMLPCEData(frame, "y", "z", "s", **options)


def said(frame, **options):
    """Return the error, or all warnings of any kind, as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            read(frame, **options)
        except ValueError as error:
            return str(error)
    return "\n".join(str(warning.message) for warning in caught)


def lines(message):
    return re.findall(r"`(df[\[ ][^`]*)`", message)


def run(line, frame):
    """Return the table after a line of code."""
    names = {"df": frame.copy(), "pd": pd}
    exec(line, names)
    return names["df"]


def follow(frame, after="", **options):
    """Return the table after running the first line of code that follows the given words in the message."""
    message = said(frame, **options)
    return run(lines(message[message.index(after) :])[0], frame)
