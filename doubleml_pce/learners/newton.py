"""Newton's method, for one problem or for a stack of problems that share their derivatives' computation."""

from collections.abc import Callable, Generator
from typing import TypeAlias

import numpy as np

from doubleml_pce.core.types import Array

#: A loss, minus its gradient, and its Hessian or a function that solves with that.
Derivatives: TypeAlias = tuple[float, Array, Array | Callable[[Array], Array]]
#: A search ends when a step lowers the mean loss by about half of this. A lower value would chase rounding errors.
_CONVERGED = 1e-13
#: Enough for separated classes to reach the optimum that the tiny ridge penalty gives them.
MOST_STEPS = 200


def newton(coef: Array, steps: int = MOST_STEPS) -> Generator[Array, Derivatives, Array]:
    """Minimise with step halving. It yields each point at which it must be sent the derivatives."""
    best_loss = np.inf
    step = np.zeros_like(coef)
    for _ in range(steps):
        loss, gradient, hessian = yield coef
        if loss > best_loss + _CONVERGED:
            step = step / 2
            coef = coef - step
            continue
        best_loss = loss
        step = hessian(gradient) if callable(hessian) else np.linalg.solve(hessian, gradient)
        coef = coef + step
        if gradient @ step < _CONVERGED:
            break
    return coef


def minimise(derivatives: Callable[[Array], Derivatives], coef: Array, steps: int = MOST_STEPS) -> Array:
    """Run :func:`newton` to its end."""
    search = newton(coef, steps)
    try:
        coef = next(search)
        while True:
            coef = search.send(derivatives(coef))
    except StopIteration as end:
        return end.value


def minimise_stack(
    derivatives: Callable[[Array, Array], tuple[Array, Array]], coef: Array, active: Array, steps: int
) -> tuple[Array, Array]:
    """Take full steps in many problems at once, from near their solutions. Return the solutions, and which converged.

    ``coef`` has one row a problem, of which only the ``active`` are solved. ``derivatives(positions, coef)`` returns
    their negative gradients and Hessians. A problem that would need step halving is given up, for :func:`minimise`.
    """
    coef = coef.copy()
    converged = np.zeros(len(coef), dtype=bool)
    for _ in range(steps):
        if not len(active):
            break
        gradient, hessian = derivatives(active, coef[active])
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        coef[active] += step
        decrement = (gradient * step).sum(axis=1)
        converged[active[decrement < _CONVERGED]] = True
        active = active[(decrement >= _CONVERGED) & (decrement < 1)]
    return coef, converged
