"""The warning for an arm whose weights could not be balanced exactly."""

import numpy as np

from doubleml_pce.analyses.checks.columns import covariate_blocks
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Sample

INEXACT_BALANCE = Symptom("inexact_balance", "Inexact balance")


def tilt_warnings(fit: Fit) -> list[Note]:
    """Name each arm that needed a penalty in some repetition, and its worst covariate."""
    if fit.balancer is None:
        return []
    inexact: dict[int, Array] = {}
    for residuals in fit.repetitions():
        for z, probability in zip(fit.layout.arms, residuals.pi, strict=True):
            tilt = fit.balancer.tilt(z, probability)
            if tilt.penalty:
                inexact.setdefault(z, tilt.weights)
    return [_warning(fit.sample, z, weights) for z, weights in inexact.items()]


def _warning(sample: Sample, z: int, weights: Array) -> Note:
    imbalances: dict[str, float] = {}
    for block in covariate_blocks(sample):
        difference = block.totals(sample, weights) - block.totals(sample, np.ones(len(sample)))
        spread = block.deviations(sample)
        imbalances |= dict(zip(block.labels, np.abs(difference) / np.where(spread > 0, spread, np.inf), strict=True))
    worst = max(imbalances, key=imbalances.__getitem__)
    found = f"no weights give the rows with {sample.names.cell(z)} the sample's covariate means, so a penalty was used."
    advice = "If that arm lacks a level or a range of values, merge levels, or narrow the population."
    detail = f"{found} The largest difference left is {imbalances[worst]:.2f} standard deviations, in {worst!r}."
    return INEXACT_BALANCE(f"{detail} {advice}", safe_detail=f"{found} {advice}")
