"""What turns the pickles of earlier releases into today's objects. No other part knows of older formats.

To change a stored attribute, add a step for the last released format to the module of its subject. Raise
``_stored.FORMAT`` once for a release.
"""

from doubleml_pce import _stored
from doubleml_pce.core.migrations import data, fits, learners, paths, results


def install() -> None:
    """Let pickle open the older formats. It is called once all classes are imported."""
    for subject in (data, learners, fits, results):
        _stored.MIGRATIONS.append(subject.STEPS)
    paths.restore_former_modules()
