"""Time and memory, each measured side by side with what it is compared to.

    python benchmarks/speed.py [name ...]

It takes about half an hour and 8 GB of memory. Run it on an idle machine.
"""

import subprocess
import sys
import time
import tracemalloc
import warnings
from functools import partial
from tempfile import TemporaryDirectory

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import statsmodels.api as sm
from designs import DESIGNS
from doubleml import DoubleMLData, DoubleMLIIVM
from joblib import Parallel, delayed
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.special import expit
from sklearn.base import clone
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from studies import draw_study
from study_terms import rule
from threadpoolctl import threadpool_limits

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, MeanDifference, PCEScore, StrataCorrelation
from doubleml_pce.datasets import load_401k, load_card

COVARIATES = [f"x{j}" for j in range(20)]
GLM = ["glm"] * 3
LIGHTGBM = LGBMRegressor(verbose=-1), LGBMClassifier(verbose=-1), LGBMClassifier(verbose=-1)


def table(n):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20, n))
    z = rng.binomial(1, expit(0.5 * x[0]))
    s = rng.binomial(1, expit(2 * z - 1 + 0.5 * x[1]))
    y = x[0] + x[1] + z * (1 + s) + rng.normal(size=n)
    return pd.DataFrame(x.T, columns=COVARIATES, copy=False).assign(y=y, z=z, s=s)


def fit(frame, learners, n_jobs=None, audit=False, **columns):
    """Go the whole way from the user's table to the results."""
    return DoubleMLPCE(DoubleMLPCEData(frame, "y", "z", "s", **columns), *learners, random_state=0).fit(
        n_jobs, audit=audit
    )


def seconds(*works, repeat=3, clock=time.perf_counter):
    """Run the works in turn, and return each one's best time."""
    best = np.full(len(works), np.inf)
    for _ in range(repeat):
        for position, work in enumerate(works):
            start = clock()
            work()
            best[position] = min(best[position], clock() - start)
    return best


def peak_megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def report(name, ours, other, unit="s"):
    print(f"| {name} | {ours:.3g} {unit} | {other:.3g} {unit} | {ours / other:.3g} |", flush=True)


def iivm():
    frame = table(1_000_000)
    pairs = {"linear": (LinearRegression(), LogisticRegression()), "dummy": (DummyRegressor(), DummyClassifier())}
    for name, (regressor, classifier) in pairs.items():
        learners = regressor, classifier, classifier
        times = seconds(
            lambda learners=learners: fit(frame, learners),
            lambda learners=learners: fit(frame, learners, audit=True),
            lambda learners=learners: DoubleMLIIVM(DoubleMLData(frame, "y", "s", z_cols="z"), *learners).fit(),
            repeat=2,
        )
        report(f"1,000,000 rows, {name} learners, against DoubleMLIIVM", times[0], times[2])
        report("The same with the audit", *times[1:])


def overhead():
    frame = table(100_000)
    x, z, s, y = frame[COVARIATES], frame["z"].to_numpy(), frame["s"].to_numpy(), frame["y"].to_numpy()
    tasks = [(1, z, z >= 0), *((2, s, z == a) for a in (0, 1))]
    tasks += [(0, y, (z == a) & (s == b)) for a in (0, 1) for b in (0, 1)]
    slices = [
        (LIGHTGBM[role], x.iloc[train[own[train]]], target[train[own[train]]], x.iloc[test])
        for role, target, own in tasks
        for train, test in fit(frame, GLM).smpls[0]
    ]

    def bare():
        for learner, features, target, new in slices:
            model = clone(learner).fit(features, target)
            getattr(model, "predict_proba", model.predict)(new)

    report("100,000 rows, LightGBM, against bare calls", *seconds(lambda: fit(frame, LIGHTGBM), bare))


def clusters():
    frame = table(200_000)
    clustered = frame.assign(cluster=np.random.default_rng(1).permutation(200_000) // 5)
    times = seconds(lambda: fit(clustered, GLM, cluster_cols="cluster"), lambda: fit(frame, GLM))
    report("200,000 rows in 40,000 clusters, against none", *times)


def table_checks():
    frame = table(1_000_000)
    times = seconds(lambda: DoubleMLPCEData(frame, "y", "z", "s"), lambda: fit(frame, GLM), repeat=2)
    report("Reading and checking a table of 1,000,000 rows, against a glm fit", *times)


def gaps():
    frame, rng = table(100_000), np.random.default_rng(1)
    time, lost = rng.exponential(size=(2, len(frame))) * np.exp(0.3 * frame[["x0", "x1"]].to_numpy().T)

    def gapped(columns, horizon=None, **roles):
        data = DoubleMLPCEData(frame.assign(**columns), "y", "z", "s", **roles)
        return DoubleMLPCE(data, *GLM, ml_c="glm", horizon=horizon, random_state=0).fit(audit=False)

    def censored():
        return gapped({"y": np.minimum(time, lost), "event": time < lost}, 1.5, event_col="event")

    missing = {"s": frame["s"].mask(lost < 0.1), "y": frame["y"].mask(lost < 0.35)}
    *times, plain = seconds(lambda: gapped(missing, attrition="at_random"), censored, lambda: fit(frame, GLM))
    report("100,000 rows with missing S and Y, against none", times[0], plain)
    report("100,000 censored times in 20 bins, against a plain outcome", times[1], plain)
    report("Its peak memory, against the allowance", peak_megabytes(censored), 2000, "MB")


def refits():
    data = load_card()
    pce = DoubleMLPCE(data, *GLM, n_folds=1, random_state=0).fit()

    def loop():
        """Refit and predict the seven nuisances, without even computing the estimators."""
        rng, design = np.random.default_rng(0), sm.add_constant(data.x.astype(float))
        for _ in range(1000):
            rows = rng.integers(len(design), size=len(design))
            x, y, z, s = design[rows], data.y[rows], data.d[rows], data.s[rows]
            for target, own in ((z, z >= 0), (s, z == 0), (s, z == 1)):
                sm.GLM(target[own], x[own], sm.families.Binomial()).fit().predict(x)
            for cell in range(4):
                sm.GLM(y[2 * z + s == cell], x[2 * z + s == cell]).fit().predict(x)

    with threadpool_limits(1):
        times = seconds(lambda: pce.compare_estimators(1000))[0], seconds(loop, repeat=1)[0]
    report("Card, 1,000 refit draws, against statsmodels", *times)


def processes():
    frame, found = table(5000), {}
    forests = RandomForestRegressor(30, min_samples_leaf=5), *[RandomForestClassifier(30, min_samples_leaf=5)] * 2

    def bare(n_jobs):
        work = delayed(forests[1].fit)(frame[COVARIATES], frame["z"])
        Parallel(n_jobs)([work] * 12)

    ours = [lambda n=n: found.update({n: fit(frame, forests, n).coef}) for n in (1, 2)]
    times = seconds(*ours, lambda: bare(1), lambda: bare(2))
    np.testing.assert_array_equal(found[1], found[2])
    report("Forests, n_jobs_cv=1 against 2", *times[:2])
    report("The machine's limit: equal forests on 1 against 2 processes", *times[2:])


def scale():
    small, large = table(1_000_000), table(10_000_000)
    times = seconds(lambda: fit(large, GLM), repeat=1)[0], seconds(lambda: fit(small, GLM), repeat=2)[0]
    report("glm, 10,000,000 against 1,000,000 rows", *times)
    allowed = len(large) * (2 * 8 * len(COVARIATES) + 500) / 1e9
    report("Its peak memory, against the allowance", peak_megabytes(lambda: fit(large, GLM)) / 1e3, allowed, "GB")


def multipliers():
    pce = fit(table(1_000_000), GLM)
    peak = max(peak_megabytes(lambda method=method: pce.bootstrap(method, 2000)) for method in ("normal", "Bayes"))
    report("bootstrap(n_rep_boot=2000) at 1,000,000 rows, against the allowance", peak, 300, "MB")


def auto():
    frames = {
        "Card": load_card("DataFrame").rename(columns={"lwage": "y", "nearc4": "z", "college": "s"}),
        "40 covariates, 500 rows": DESIGNS["sparse"].draw(500, 0)[0],
        "40 covariates, 2,000 rows": DESIGNS["sparse"].draw(2000, 0)[0],
    }
    for name, frame in frames.items():
        works = (lambda frame=frame, learners=learners: fit(frame, learners) for learners in ((), LIGHTGBM))
        report(f"auto against LightGBM, {name}", *seconds(*works, clock=time.process_time))


def defaults():
    """What a user waits for with every setting at its default, in the processor time of one thread."""

    def timed(name, work):
        start = time.process_time()
        with threadpool_limits(1):
            result = work()
        print(f"| {name} | {time.process_time() - start:.3g} s |", flush=True)
        return result

    card = timed("Card's data", DoubleMLPCE(load_card(baseline_only=True), random_state=0).fit)
    timed("its report", card.report)
    pensions = timed("the 401(k) data", DoubleMLPCE(load_401k(), random_state=0).fit)
    timed("its three quartiles", partial(pensions.quantiles, [0.25, 0.5, 0.75]))
    for n in (100_000, 1_000_000):
        timed(f"{n:,} rows", partial(fit, table(n), (), audit=True))
    confounded = draw_study(0, {"rule": rule}, 100_000).frame
    timed("100,000 rows confounded by a rule", partial(fit, confounded, (), audit=True))


def long_tables():
    """The default with its checks, against LightGBM without them, in the processor time of one thread."""
    tables = {
        "100,000 easy rows": lambda: table(100_000),
        "100,000 rows confounded by a rule": lambda: draw_study(0, {"rule": rule}, 100_000).frame,
        "1,000,000 easy rows": lambda: table(1_000_000),
    }
    lightgbm = [clone(learner).set_params(n_jobs=1) for learner in LIGHTGBM]
    for name, draw in tables.items():
        frame = draw()
        works = partial(fit, frame, (), audit=True), partial(fit, frame, lightgbm)
        with threadpool_limits(1):
            report(f"auto against LightGBM, {name}", *seconds(*works, repeat=1, clock=time.process_time))


def heterogeneity():
    """The search for all strata, against the fit that it starts from, in the processor time of one thread."""
    for n in (2_000, 20_000, 80_000):
        frame = table(n)
        with threadpool_limits(1):
            works = fit(frame, (), audit=True).heterogeneity, partial(fit, frame, (), audit=True)
            report(f"heterogeneity() against the fit, {n:,} rows", *seconds(*works, repeat=1, clock=time.process_time))


def grid():
    pce, values = fit(table(100_000), GLM), np.linspace(-1, 1, 51)

    def surface(values=values):
        return pce.sensitivity(MeanDifference, delta1=values, delta0=values)

    report(
        "51 x 51 grid at 100,000 rows, against one under()", *seconds(surface, lambda: pce.under(MeanDifference(1, 1)))
    )
    report("Its peak memory, against a 5 x 5 grid", *map(peak_megabytes, (surface, lambda: surface(values[:5]))), "MB")


def wide():
    frame, rng = DESIGNS["sparse"].draw(2000, 0)[0], np.random.default_rng(1)
    widened = frame.join(pd.DataFrame(rng.normal(size=(2000, 3960))).add_prefix("noise"))
    report(
        "auto, 2,000 rows, 4,000 covariates against 40",
        *seconds(lambda: fit(widened, ()), lambda: fit(frame, ()), repeat=1),
    )


def many_columns():
    """The targets: "glm" is no slower than scikit-learn's linear learners, and on Dask at most twice as slow."""
    frame = table(200_000)
    frame = frame.join(pd.DataFrame(np.random.default_rng(1).normal(size=(len(frame), 180))).add_prefix("noise"))
    linear = Ridge(), LogisticRegression(), LogisticRegression()
    settings = {"scheduler": "sync", "doubleml_pce.collect_bytes": "1 MB"}
    with TemporaryDirectory() as folder, dask.config.set(settings), threadpool_limits(1):
        dd.from_pandas(frame, npartitions=4).to_parquet(folder)
        glm, on_dask, other = seconds(
            lambda: fit(frame, GLM), lambda: fit(dd.read_parquet(folder), GLM), lambda: fit(frame, linear), repeat=2
        )
    report("glm, 200,000 rows by 200 on one core, against Ridge and LogisticRegression", glm, other)
    report("The same from Parquet on Dask, against those learners in memory", on_dask, other)


def factors():
    frame, codes = table(100_000), np.random.default_rng(1).integers(2000, size=100_000)
    large, small = (frame.assign(firm=pd.Series(codes % size).map("firm {}".format)) for size in (2000, 20))
    for audit in (False, True):
        works = [lambda each=each, audit=audit: fit(each, GLM, audit=audit) for each in (large, small)]
        report(f"glm, 100,000 rows, 2,000 levels against 20{', with the audit' * audit}", *seconds(*works, repeat=1))
        report("Its peak memory", *map(peak_megabytes, works), "MB")
    pce = fit(large, GLM)
    *times, once = seconds(pce.profile, pce.balance, lambda: pce.gate("firm"), lambda: fit(large, GLM), repeat=1)
    for name, own in zip(("profile", "balance", "gate"), times, strict=True):
        report(f"{name}() with 2,000 levels, against the fit", own, once)


def curves():
    for n in (3000, 100_000):
        frame = table(n)
        pce, points = fit(frame, ()), np.quantile(frame["y"], np.linspace(0.01, 0.99, 200))

        def both(pce=pce, points=points):
            return pce.distribution(points), pce.quantiles(np.linspace(0.05, 0.95, 19))

        times = seconds(both, lambda frame=frame: fit(frame, ()), repeat=1)
        report(f"auto, 200 thresholds and 19 quantiles at {n:,} rows, against the fit", *times)


def _works(n):
    """Return each design's fit and each analysis, at n rows."""
    frame, rng = table(n), np.random.default_rng(1)
    lot, columns = rng.random(n), {"x_cols": COVARIATES}
    pce = fit(frame.assign(m=frame["s"] + rng.normal(size=n)), GLM, **columns)

    def design(changes, horizon=None, **roles):
        data = DoubleMLPCEData(frame.assign(**changes), "y", "z", "s", **columns, **roles)
        return DoubleMLPCE(data, *GLM, ml_c="glm", horizon=horizon, random_state=0).fit(audit=False)

    censored = partial(design, {"y": np.exp(frame["y"] / 3), "e": lot > 0.3}, 2, event_col="e")
    return {
        "truncation": partial(design, {"y": frame["y"].where(frame["s"] == 1)}),
        "attrition": partial(design, {"y": frame["y"].where(lot > 0.3)}, attrition="at_random"),
        "censoring": censored,
        "levels": partial(design, {"s": frame["s"] * (1 + (lot > 0.5))}, s_levels=[0, 1, 2]),
        "arms": partial(design, {"z": frame["z"] * (1 + (lot > 0.5))}, arms=[0, 1, 2]),
        "clusters": partial(design, {"g": np.arange(n) // 20}, cluster_cols="g"),
        "weights": partial(design, {"w": lot}, weights_col="w"),
        "survival": partial(censored().survival, [0.5, 1, 1.5]),
        "bounds": pce.bounds,
        "confounding": pce.sensitivity_analysis,
        "mediation": partial(pce.mediation, "m"),
        "sensitivity": partial(pce.sensitivity, MeanDifference, delta1=np.linspace(-1, 1, 21)),
        "profile": pce.profile,
        "balance": pce.balance,
        "gate": partial(pce.gate, lot > 0.5),
        "cate": partial(pce.cate, "bs(x0, df=4)"),
        "distribution": partial(pce.distribution, [0, 1]),
        "quantiles": partial(pce.quantiles, [0.5]),
    }


def tenfold():
    small, large = _works(10_000), _works(100_000)
    for name in small:
        report(f"{name}, 100,000 against 10,000 rows", *seconds(large[name], small[name], repeat=2))
        report("Its peak memory", peak_megabytes(large[name]), peak_megabytes(small[name]), "MB")


def nuisances():
    frame, rng = table(6000), np.random.default_rng(1)
    plain = seconds(lambda: fit(frame, ()), repeat=1)[0] / 7
    for name, role, size in (("s", "s_levels", 3), ("s", "s_levels", 10), ("z", "arms", 3), ("z", "arms", 10)):
        many, done = frame.assign(**{name: frame[name] * rng.integers(1, size, size=len(frame))}), []
        time = seconds(lambda: done.append(fit(many, (), **{role: range(size)})), repeat=1)[0]  # noqa: B023
        report(f"auto, time for each nuisance with {size} {role}, against 2", time / len(done[0].predictions), plain)


def confounding():
    frame = table(1_000_000)
    pce = fit(frame, GLM).sensitivity_analysis()
    report("sensitivity_plot() at 1,000,000 rows, against the allowance", *seconds(pce.sensitivity_plot, repeat=1), 2)


def leftover():
    for n in (2000, 100_000):
        frame = table(n)
        times = seconds(partial(fit, frame, (), audit=True), partial(fit, frame, ()), repeat=3 if n < 10_000 else 1)
        report(f"auto with the check for leftover confounding at {n:,} rows, against without", *times)


def analyses():
    frame = table(20_000)
    metrics = {f"metric{number}": frame["y"] + frame[f"x{number}"] for number in range(10)}
    frame = frame.assign(**metrics)
    plain_fit = partial(fit, frame, (), x_cols=COVARIATES)
    pce = plain_fit()
    works = [partial(pce.outcomes, list(metrics)), partial(pce.target, "overlap"), plain_fit]
    of_outcomes, of_population, of_fit = seconds(*works, repeat=1)
    report("auto, ten outcomes at 20,000 rows, against ten fits", of_outcomes, 10 * of_fit)
    report("A named population, against the fit", of_population, of_fit)
    card = DoubleMLPCE(load_card(), random_state=0).fit()
    report("The report on Card's data, against the fit", *seconds(card.report, card.fit))


def continuous():
    def marker_fit(frame, learners):
        marker = frame["s"] + frame["x2"] + noise[: len(frame)]
        data = DoubleMLPCEData(frame.assign(s=marker), "y", "z", "s", s_continuous=True)
        return DoubleMLPCE(data, *learners, score=PCEScore(StrataCorrelation(0.5)), random_state=0).fit(audit=False)

    def analysis(frame, learners):
        pce = marker_fit(frame, learners)
        return pce.projection(), pce.effect_curve()

    noise = np.random.default_rng(1).normal(size=1_000_000)
    frame = table(5000)
    times = seconds(partial(analysis, frame, ()), partial(fit, frame, ()), repeat=2)
    report("auto, a continuous S with its line and curve at 5,000 rows, against a binary S", *times)
    large = table(1_000_000)
    times = seconds(partial(analysis, large, GLM), partial(analysis, table(100_000), GLM), repeat=1)
    report("The same with glm, 1,000,000 against 100,000 rows", *times)
    of_binary = peak_megabytes(partial(fit, large, GLM))
    for name, work in (("the fit", marker_fit), ("the fit, line and curve", analysis)):
        report(f"Peak memory of {name}, against a binary S", peak_megabytes(partial(work, large, GLM)), of_binary, "MB")


def imports():
    code = (
        "from time import perf_counter as t; a = t(); import doubleml; b = t(); import doubleml_pce; "
        "print(t() - b, b - a)"
    )
    times = [subprocess.check_output([sys.executable, "-c", code]).split() for _ in range(7)]
    report("Import, against DoubleML's", *np.median(np.array(times, dtype=float), axis=0))


BENCHMARKS = [iivm, overhead, clusters, table_checks, gaps, refits, processes, scale, multipliers, auto, grid]
BENCHMARKS += [
    defaults,
    long_tables,
    heterogeneity,
    wide,
    many_columns,
    factors,
    curves,
    tenfold,
    nuisances,
    confounding,
    leftover,
    analyses,
    continuous,
    imports,
]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for benchmark in BENCHMARKS:
        if benchmark.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            benchmark()
