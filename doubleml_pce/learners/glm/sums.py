"""What many regressions on the same columns need from some rows of a table, computed in one pass over them."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from doubleml_pce.core.types import Array
from doubleml_pce.learners.base import blocks
from doubleml_pce.learners.encoding import Dummies
from doubleml_pce.learners.glm.regression import logistic_losses


class Sums(NamedTuple):
    """A loss, minus its gradient, and its Hessian: weighted sums over the intercept and the expanded columns."""

    loss: float
    gradient: Array
    #: It is empty if it was not asked for.
    hessian: Array

    def plus(self, other: "Sums") -> "Sums":
        """Return the sums over the rows of both."""
        return Sums(self.loss + other.loss, self.gradient + other.gradient, self.hessian + other.hessian)


@dataclass(frozen=True, eq=False)
class Request:
    """One regression's training rows in a part of the table, and the coefficients at which it needs its sums."""

    #: One bit a row.
    rows: Array
    target: Array
    coef: Array
    logistic: bool
    #: Requests of one group take the rows' curvature at their mean coefficients, so that they can share the products
    #: of their common rows. None asks for no Hessian.
    group: Hashable


def part_sums(dummies: Dummies, weights: Array | None, requests: list[Request], x: Array) -> list[Sums]:
    """Return each request's sums over some coded rows."""
    coefs = np.array([request.coef for request in requests])
    masks = np.array([np.unpackbits(request.rows, count=len(x)) for request in requests]).view(bool)
    targets = [request.target for request in requests]
    losses = np.zeros(len(requests))
    gradients = np.zeros_like(coefs)
    widths = [0 if request.group is None else coefs.shape[1] for request in requests]
    hessians = [np.zeros((width, width)) for width in widths]
    groups = defaultdict(list)
    for position, request in enumerate(requests):
        if request.group is not None:
            groups[request.group].append(position)
    for block in blocks(len(x)):
        expanded = dummies(x[block])
        mass = np.ones(len(expanded)) if weights is None else weights[block]
        links = coefs[:, 1:] @ expanded.T + coefs[:, :1]
        errors = np.zeros_like(links)
        for position, request in enumerate(requests):
            rows = np.flatnonzero(masks[position, block])
            target = targets[position][: len(rows)]
            targets[position] = targets[position][len(rows) :]
            loss, errors[position, rows] = _fit(links[position, rows], target, mass[rows], request.logistic)
            losses[position] += loss
        gradients[:, 0] += errors.sum(axis=1)
        gradients[:, 1:] += errors @ expanded
        for members in groups.values():
            curvature = mass
            if requests[members[0]].logistic:
                mean = expit(links[members].mean(axis=0))
                curvature = mass * mean * (1 - mean)
            _add_products(expanded, curvature, masks[members, block], [hessians[member] for member in members])
    return [Sums(*sums) for sums in zip(losses, gradients, hessians, strict=True)]


def _fit(link: Array, target: Array, mass: Array, logistic: bool) -> tuple[float, Array]:
    """Return the loss, and each row's weighted error."""
    if logistic:
        return float(mass @ logistic_losses(link, target)), mass * (target - expit(link))
    errors = target - link
    return float(mass @ errors**2) / 2, mass * errors


def _add_products(expanded: Array, curvature: Array, masks: Array, hessians: list[Array]) -> None:
    """Add to each Hessian the products of its rows. Rows that belong to the same Hessians are multiplied only once."""
    rows = np.flatnonzero(masks.any(axis=0))
    if not len(rows):
        return
    patterns = np.zeros(len(rows), dtype=np.int64)
    for byte in np.packbits(masks[:, rows], axis=0):
        patterns = pd.factorize(256 * patterns + byte)[0]
    rows = rows[np.argsort(patterns, kind="stable")]
    scaled = np.empty((1 + expanded.shape[1], len(rows)))
    scaled[0] = 1
    # Under the default mode, NumPy would fill a copy first.
    np.take(expanded.T, rows, axis=1, out=scaled[1:], mode="clip")
    scaled *= np.sqrt(curvature[rows])
    for start, stop in pairwise(np.cumsum([0, *np.bincount(patterns)])):
        alike = scaled[:, start:stop]
        products = alike @ alike.T
        for member in np.flatnonzero(masks[:, rows[start]]):
            hessians[member] += products


def part_links(dummies: Dummies, coefs: Array, tests: list[Array], x: Array) -> list[Array]:
    """Return each regression's predictions on the link scale, for its test rows, which are given as bits."""
    masks = np.array([np.unpackbits(test, count=len(x)) for test in tests]).view(bool)
    pieces: list[list[Array]] = [[] for _ in tests]
    for block in blocks(len(x)):
        links = coefs[:, 1:] @ dummies(x[block]).T + coefs[:, :1]
        for found, link, mask in zip(pieces, links, masks[:, block], strict=True):
            found.append(link[mask])
    return [np.concatenate(found) for found in pieces]
