"""Find one regression's coefficients from sums over its rows, asking for as few Hessians as possible.

The gradient is always exact, so an approximate Hessian changes the number of steps and not the solution.
"""

from collections.abc import Generator
from enum import Enum, auto
from itertools import count

import numpy as np
from scipy.special import logit

from doubleml_pce.core.types import Array
from doubleml_pce.learners.encoding import Dummies
from doubleml_pce.learners.glm.regression import RIDGE, Whitening, logistic_losses
from doubleml_pce.learners.glm.sums import Sums
from doubleml_pce.learners.newton import newton

#: With fewer columns, a Hessian costs little more than a gradient.
MANY_COLUMNS = 30
#: A step's size is its decrement, which is about twice what it lowers the mean loss by. A step below ``_SOLVED``
#: changes the predictions by 1e-10, and the next would change them by far less. One above ``_FAR`` outdates a Hessian.
_SOLVED = 1e-20
_FAR = 1e-3
#: Near the solution, each step must shrink to this part of the one before. Otherwise exact Hessians take over.
_SLOW = 0.1
#: After so many large steps, shared Hessians are not getting there either.
_MOST_FAR_STEPS = 8
#: Newton's method converges in this many steps from near a solution. Under separation it needs many more.
_MOST_REGULAR_STEPS = 5


class Hessian(Enum):
    """Which Hessian a search needs with its next gradient."""

    NONE = auto()
    #: At the mean coefficients of the nuisance's folds, which lie close together.
    SHARED = auto()
    EXACT = auto()


#: It yields coefficients of the intercept and the expanded columns, and must be sent the sums there.
Steps = Generator[tuple[Array, Hessian], Sums, None]


def whitening_from(dummies: Dummies, gram: Array) -> Whitening:
    """Return the whitening of some rows, from the products of their intercept and expanded columns."""
    centre = gram[0, 1:] / gram[0, 0]
    moments = gram[1:, 1:] / gram[0, 0]
    # A column can be constant in these rows without being zero. What is left of its variance is rounding.
    varies = np.diag(moments) - centre**2 > 1e-12 * np.diag(moments)
    rotation = Whitening.from_moments(dummies, centre * varies, moments * np.outer(varies, varies)).rotation
    return Whitening(dummies, centre, rotation)


class Search:
    """The state of one fit, on whitened columns. It starts from the sums of least squares at zero."""

    def __init__(self, dummies: Dummies, first: Sums, logistic: bool) -> None:
        whitening = whitening_from(dummies, first.hessian)
        self.logistic = logistic
        self.centre = whitening.centre
        self.rank = whitening.rotation.shape[1]
        #: Whether the classes seem to be separated, so that the result depends on the path to it.
        self.separated = False
        self._total = first.hessian[0, 0]
        self._back = np.block(
            [[1, -self.centre @ whitening.rotation], [np.zeros((len(self.centre), 1)), whitening.rotation]]
        )
        self._ridge = RIDGE if logistic else 0.0
        mean = first.gradient[0] / self._total
        self._coef = np.r_[logit(mean) if logistic else mean, np.zeros(self.rank)]
        # At the best constant, the derivatives follow from the first sums, and the Hessian is diagonal.
        loss = self._total * float(logistic_losses(self._coef[0], mean)) if logistic else first.loss
        self._start = Sums(loss, first.gradient - mean * first.hessian[0], np.empty((0, 0)))
        self._curvature = mean * (1 - mean) if logistic else 1.0

    @property
    def coef(self) -> Array:
        """The coefficients of the intercept and the expanded columns."""
        return self._back @ self._coef

    def steps(self) -> Steps:
        """Search until the coefficients are found."""
        if self.logistic and self.rank < MANY_COLUMNS:
            self._coef = self._coef + self._derivatives(self._start)[1] / self._curvature
        elif (yield from self._approximate_steps()) or not self.logistic:
            # Least squares only stalls when nothing but rounding is left.
            return
        yield from self._exact_steps()

    def _approximate_steps(self) -> Generator[tuple[Array, Hessian], Sums, bool]:
        """Take quasi-Newton steps for as long as they do well, and say whether they reached the solution."""
        inverse = np.eye(len(self._coef)) / self._curvature
        loss, gradient = self._derivatives(self._start)
        previous = np.inf
        for number in count():
            step = inverse @ gradient
            size = gradient @ step
            far = size > _FAR * self._curvature and number < _MOST_FAR_STEPS
            if size < _SOLVED:
                self._coef = self._coef + step
                return True
            if not (far or size < _SLOW * previous):
                break
            self._coef = self._coef + step
            sums = yield self.coef, Hessian.SHARED if far and self.logistic else Hessian.NONE
            new_loss, new_gradient = self._derivatives(sums)
            if new_loss > loss + 1e-13:
                self._coef = self._coef - step
                break
            if sums.hessian.size:
                inverse = np.linalg.inv(self._hessian(sums))
            elif self.logistic:
                inverse = _bfgs(inverse, step, gradient - new_gradient)
            loss = new_loss
            gradient = new_gradient
            previous = size
        return False

    def _exact_steps(self) -> Steps:
        search = newton(self._coef)
        self._coef = next(search)
        for number in count():
            self.separated = number >= _MOST_REGULAR_STEPS
            sums = yield self.coef, Hessian.EXACT
            try:
                self._coef = search.send((*self._derivatives(sums), self._hessian(sums)))
            except StopIteration as end:
                self._coef = end.value
                return

    def _derivatives(self, sums: Sums) -> tuple[float, Array]:
        """Return the mean loss and minus its gradient."""
        loss = sums.loss / self._total + self._ridge * float(self._coef @ self._coef) / 2
        return loss, sums.gradient @ self._back / self._total - self._ridge * self._coef

    def _hessian(self, sums: Sums) -> Array:
        return self._back.T @ sums.hessian @ self._back / self._total + self._ridge * np.eye(len(self._coef))


def _bfgs(inverse: Array, step: Array, change: Array) -> Array:
    """Correct an inverse Hessian by what a step has shown: the change in the gradient."""
    curvature = step @ change
    if curvature <= 0:
        return inverse
    moved = inverse @ change
    half = np.outer(step, (1 + change @ moved / curvature) * step / 2 - moved) / curvature
    return inverse + half + half.T
