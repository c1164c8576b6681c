"""Read a table as a user would, and follow the advice that comes back."""

import re

import pandas as pd
from messages import refused

from doubleml_pce import DoubleMLPCEData


def read(frame, **options):
    """Read a table. The suite turns any of the package's warnings into an error, so this also shows silence."""
    return DoubleMLPCEData(frame, "y", "z", "s", **options)


def refusal(frame, code, naming=None, build=read, **options):
    """Return the message with which a table is refused."""
    with refused(code, naming) as caught:
        build(frame, **options)
    return str(caught.value)


def lines(message):
    return re.findall(r"`(df[\[ ][^`]*)`", message)


def run(line, frame):
    """Return the table after a line of code."""
    names = {"df": frame.copy(), "pd": pd}
    exec(line, names)
    return names["df"]


def follow(frame, code, naming=None, after="", **options):
    """Return the table after running the first line of code that follows the given words in its refusal."""
    message = refusal(frame, code, naming, **options)
    return run(lines(message[message.index(after) :])[0], frame)
