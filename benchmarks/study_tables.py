"""Tables of covariates for random studies: the package's real ones, and some as firms and hospitals keep them."""

from functools import cache

import numpy as np
import pandas as pd

from doubleml_pce.datasets import load_401k, load_card, load_nsw

#: These columns hold whole numbers that name something, and have no order.
CODES = ("ward", "diagnosis", "store", "postcode", "occupation")


@cache
def _covariates(load):
    return load("DataFrame").iloc[:, 3:]


def _real(load, rng, n):
    """Shuffle a real table, and go through it again if it is too short."""
    table = _covariates(load)
    rows = np.concatenate([rng.permutation(len(table)) for _ in range(n // len(table) + 1)])
    return table.iloc[rows[:n]].reset_index(drop=True)


def card(rng, n):
    return _real(load_card, rng, n)


def pensions(rng, n):
    return _real(load_401k, rng, n)


def job_training(rng, n):
    """The earnings are jittered, since the 445 men would otherwise repeat exactly."""
    table = _real(load_nsw, rng, n)
    return table.assign(**{name: table[name] * rng.lognormal(0, 0.2, n) for name in ("re74", "re75")})


def normal(rng, n):
    width = rng.choice([8, 15, 30])
    correlation = rng.choice([0, 0.3, 0.5]) ** np.abs(np.subtract.outer(range(width), range(width)))
    return pd.DataFrame(rng.normal(size=(n, width)) @ np.linalg.cholesky(correlation).T).add_prefix("x")


def _codes(rng, n, count):
    """Draw arbitrary numbers, of which some are far more common than others."""
    return rng.choice(rng.choice(np.arange(100, 9999), count, replace=False), n, p=rng.dirichlet(np.full(count, 3)))


def hospital(rng, n):
    age = rng.normal(62, 15, n).clip(18, 99).round()
    weight = rng.normal(80, 15, n)
    pressure = 100 + 0.5 * age + rng.normal(0, 15, n)
    columns = {
        "age": age,
        "female": rng.integers(2, size=n),
        "weight_then": weight.round(1),
        "weight_now": (weight + rng.normal(0, 1, n)).round(1),
        "height": (150 + 0.25 * weight + rng.normal(0, 8, n)).round(),
        "systolic": pressure.round(),
        "diastolic": (0.5 * pressure + rng.normal(15, 7, n)).round(),
        "creatinine": rng.lognormal(0.005 * (age - 60), 0.35).round(2),
        "crp": np.where(rng.random(n) < 0.2, np.nan, rng.lognormal(1.5, 1, n).round(1)),
        "sodium": rng.normal(139, 3.5, n).round(1),
        "earlier_stays": rng.poisson(1.2, n),
        "diabetes": rng.binomial(1, 0.25, n),
        "hour": rng.integers(24, size=n),
        "payer": rng.choice(["public", "private", "none", "other"], n, p=[0.5, 0.3, 0.1, 0.1]),
        "unit": rng.choice(list("ABCDEF"), n),
        "ward": _codes(rng, n, 40),
        "diagnosis": _codes(rng, n, 120),
    }
    return pd.DataFrame(columns)


def shop(rng, n):
    keen = rng.normal(size=n)
    orders = rng.poisson(np.exp(1 + 0.6 * keen))
    price = rng.lognormal(3.5, 0.5, n)
    columns = {
        "orders": orders,
        "visits": orders + rng.poisson(np.exp(2 + 0.5 * keen)),
        "spend": (orders * rng.lognormal(3, 0.6, n)).round(2),
        "days_since": rng.exponential(60 * np.exp(-0.4 * keen)).round(),
        "tenure": rng.uniform(0, 2000, n).round(),
        "list_price": price.round(2),
        "paid_price": (price - rng.uniform(0, 3, n)).round(2),
        "latitude": rng.uniform(48, 54, n),
        "longitude": rng.uniform(6, 14, n),
        "newsletter": rng.binomial(1, 0.35, n),
        "device": rng.choice(["phone", "laptop", "tablet"], n, p=[0.6, 0.3, 0.1]),
        "channel": rng.choice(["search", "direct", "social", "mail", "partner"], n),
        "store": _codes(rng, n, 80),
        "postcode": _codes(rng, n, 200),
    }
    return pd.DataFrame(columns)


def payroll(rng, n):
    age = rng.uniform(20, 65, n)
    pay = rng.lognormal(10.3 + 0.01 * age, 0.35)
    columns = {
        "age": age.round(),
        "years_in_firm": (rng.beta(1.2, 3, n) * (age - 18)).round(1),
        "pay": pay.round(-1),
        "pay_last_year": (pay * rng.normal(0.97, 0.02, n)).round(-1),
        "hours": rng.normal(37, 6, n).round(1),
        "commute": rng.gamma(2, 12, n).round(),
        "rating": rng.integers(1, 6, n),
        "sick_days": rng.negative_binomial(1.5, 0.2, n),
        "manager": rng.binomial(1, 0.15, n),
        "division": rng.choice(["sales", "plant", "office", "research", "field"], n),
        "contract": rng.choice(["open", "fixed", "agency"], n, p=[0.7, 0.2, 0.1]),
        "occupation": _codes(rng, n, 60),
    }
    return pd.DataFrame(columns)


TABLES = {table.__name__: table for table in (card, pensions, job_training, normal, hospital, shop, payroll)}
