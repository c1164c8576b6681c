"""Effects that show neither as a line nor as a parabola in any one covariate, among many useless covariates."""

import numpy as np
import pytest

from doubleml_pce.learners import AutoRegressor
from doubleml_pce.learners.auto import hidden, wide

EFFECTS = {"product": lambda x: x[:, 3] * x[:, 7], "wave": lambda x: 1.4 * np.cos(4 * x[:, 5])}


@pytest.mark.slow
@pytest.mark.parametrize("count", [wide.WIDE, wide.WIDE + 1, hidden._MOST_PAIRED + 500])
@pytest.mark.parametrize("effect", EFFECTS)
def test_they_are_learned_in_a_table_of_any_width(effect, count):
    rng = np.random.default_rng(count)
    x = rng.normal(size=(2200, count))
    signal = EFFECTS[effect](x)
    fitted = AutoRegressor().fit(x[:1200], signal[:1200] + rng.normal(size=1200))
    assert np.mean((fitted.predict(x[1200:]) - signal[1200:]) ** 2) < 0.3 * signal.var()


COVARIATES = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "skewed": lambda rng, shape: rng.lognormal(size=shape),
    "rare": lambda rng, shape: rng.binomial(1, 0.03, shape),
}


@pytest.mark.parametrize("kind", COVARIATES)
def test_noise_is_rarely_let_in_even_with_rare_events(kind):
    rng = np.random.default_rng(0)
    n_finds = 0
    for _ in range(50):
        x = COVARIATES[kind](rng, (800, 200))
        z = np.clip((x - x.mean(axis=0)) / x.std(axis=0), -4, 4).astype(np.float32)
        events = rng.binomial(1, 0.05, 800)
        n_finds += bool(hidden.hidden_effects(z, events - events.mean()))
    assert n_finds <= 5
