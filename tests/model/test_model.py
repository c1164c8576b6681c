"""What a user of DoubleML expects of a model."""

import inspect

import numpy as np
import pandas as pd
import pytest
from doubleml import DoubleMLData, DoubleMLFramework, DoubleMLIRM, concat
from doubleml.double_ml import DoubleML
from doubleml.utils import PSProcessorConfig
from lightgbm import LGBMClassifier, LGBMRegressor
from messages import warned
from simulation import STRATA, assert_same, draw, external, fit, model
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import log_loss, mean_absolute_error

from doubleml_pce import DoubleMLPCE

KEYS = ["ml_g00", "ml_g01", "ml_g10", "ml_g11", "ml_m", "ml_r0", "ml_r1"]


def test_results_have_doublemls_layout(pce):
    assert isinstance(pce, DoubleML)
    assert list(pce.summary.index) == STRATA
    assert list(pce.summary.columns) == ["coef", "std err", "t", "P>|t|", "2.5 %", "97.5 %"]
    assert pce.params_names == list(pce.predictions) == KEYS
    assert {values.shape for values in pce.predictions.values()} == {(2000, 3, 1)}
    assert pce.psi.shape == (2000, 3, 3)
    np.testing.assert_allclose(pce.psi.mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(pce.all_se.T, pce.psi.std(axis=0) / -pce.psi_deriv.mean(axis=0) / np.sqrt(2000))


def test_repeated_splits_are_the_medians_of_single_ones(pce):
    singles = [model(draw(2000, 1)).set_sample_splitting([folds]).fit() for folds in pce.smpls]
    np.testing.assert_allclose(pce.all_coef.T, [single.coef for single in singles])
    for column in ("coef", "P>|t|", "2.5 %", "97.5 %"):
        np.testing.assert_allclose(pce.summary[column], np.median([s.summary[column] for s in singles], axis=0))
    np.testing.assert_array_equal(pce.pval, pce.framework.pvals)


def test_folds_are_stratified_by_cell(df):
    cells = (2 * df["z"] + df["s"]).to_numpy()
    counts = np.array([np.bincount(cells[test]) for _, test in model(df, n_folds=5).smpls[0]])
    assert np.ptp(counts, axis=0).max() <= 1


def test_a_one_fold_model_takes_its_own_splits(df):
    single = fit(df, n_folds=1)
    assert_same(model(df).set_sample_splitting(single.smpls).fit(), single)


@pytest.mark.parametrize("keys", [KEYS, ["ml_m"], ["ml_g10", "ml_r1"]], ids=str)
def test_external_predictions_replace_learners(df, keys):
    source, own = fit(df, "gam", "gam", "gam", n_rep=2), fit(df, n_rep=2)
    mixed = model(df, n_rep=2).fit(external_predictions=external(source, *keys))
    for key in KEYS:
        np.testing.assert_array_equal(mixed.predictions[key], (source if key in keys else own).predictions[key])
    if keys == KEYS:
        assert_same(mixed, source)


def test_stored_models_were_trained_on_their_own_rows(df):
    pce = model(df, LinearRegression(), "glm", "glm").fit(store_models=True)
    train, test = (df.iloc[rows] for rows in pce.smpls[0][1])
    cell = train.query("z == 1 and s == 0")
    expected = LinearRegression().fit(cell[["a", "b"]], cell["y"])
    np.testing.assert_allclose(pce.models["ml_g10"]["z"][0][1].coef_, expected.coef_)
    np.testing.assert_allclose(pce.predictions["ml_g10"][test.index, 0, 0], expected.predict(test[["a", "b"]]))
    assert pce.fit(store_predictions=False).predictions is None
    assert pce.models is None


def test_losses_use_each_nuisances_rows_and_the_weights(df):
    df["w"] = np.random.default_rng(0).uniform(0.2, 3, len(df))
    pce = fit(df, weights_col="w")
    df = df.assign(**{key: values[:, 0, 0] for key, values in pce.predictions.items()})
    arm, cell = df.query("z == 0"), df.query("z == 0 and s == 1")
    errors = cell["y"] - cell["ml_g01"]
    assert pce.nuisance_loss["ml_r0"].item() == pytest.approx(log_loss(arm["s"], arm["ml_r0"], sample_weight=arm["w"]))
    assert pce.nuisance_loss["ml_g01"].item() == pytest.approx(np.average(errors**2, weights=cell["w"]) ** 0.5)
    absolute = pce.evaluate_learners(["ml_g01"], mean_absolute_error)["ml_g01"].item()
    assert absolute == pytest.approx(np.average(errors.abs(), weights=cell["w"]))
    assert np.isfinite(pce.nuisance_targets["ml_g01"]).sum() == len(cell)


def textbook(df, pce, threshold=0.01, normalize=False):
    """The compliers' effect, written as in Theorem 2 of the paper."""
    at = {key: values[:, 0, 0] for key, values in pce.predictions.items()}
    z, s, y = df["z"], df["s"], df["y"]
    w1, w0 = z / at["ml_m"], (1 - z) / (1 - at["ml_m"])
    if normalize:
        w1, w0 = w1 / w1.mean(), w0 / w0.mean()
    p1, p0 = (np.clip(at[key], threshold, 1 - threshold) for key in ("ml_r1", "ml_r0"))
    delta = p1 + w1 * (s - p1) - p0 - w0 * (s - p0)
    residuals = w1 * s / p1 * (y - at["ml_g11"]) - w0 * (1 - s) / (1 - p0) * (y - at["ml_g00"])
    return ((p1 - p0) * residuals + (at["ml_g11"] - at["ml_g00"]) * delta).mean() / delta.mean()


@pytest.mark.parametrize("normalize", [False, True])
def test_normalized_weights(df, normalize):
    pce = fit(df, normalize_ipw=normalize)
    assert pce.coef[0] == pytest.approx(textbook(df, pce, normalize=normalize), abs=1e-12)


def test_the_propensity_is_stored_clipped_and_p_is_clipped_when_scored(df):
    with warned("clipped"):
        pce = fit(df, ps_processor_config=PSProcessorConfig(clipping_threshold=0.35))
    assert (pce.predictions["ml_m"].min(), pce.predictions["ml_m"].max()) == (0.35, 0.65)
    assert pce.predictions["ml_r0"].min() < 0.35
    assert pce.coef[0] == pytest.approx(textbook(df, pce, 0.35), abs=1e-12)


@pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")
@pytest.mark.parametrize("cv", [False, True])
def test_calibration_is_doublemls_and_of_the_propensity_only(df, cv):
    plain = fit(df)
    pce = fit(df, ps_processor_config=PSProcessorConfig(calibration_method="isotonic", cv_calibration=cv))
    expected = pce.ps_processor.adjust_ps(plain.predictions["ml_m"].ravel(), df["z"].to_numpy(), cv=pce.smpls[0])
    np.testing.assert_allclose(pce.predictions["ml_m"].ravel(), expected)
    np.testing.assert_array_equal(pce.predictions["ml_r1"], plain.predictions["ml_r1"])


@pytest.mark.parametrize("method", ["normal", "wild", "Bayes"])
def test_the_bootstrap_matches_doublemls_own(df, method):
    pce = fit(df)
    pce.bootstrap(method, 4000)
    assert (pce.boot_t_stat.shape, pce.boot_method, pce.n_rep_boot) == ((4000, 3, 1), method, 4000)
    np.random.seed(0)  # noqa: NPY002
    upstream = DoubleMLFramework(pce.framework.dml_core).bootstrap(method, 4000)
    np.testing.assert_allclose(pce.confint(joint=True), upstream.confint(joint=True), atol=0.1 * pce.se.max())
    np.testing.assert_allclose(pce.p_adjust("bonferroni")["pval"], np.minimum(3 * pce.pval, 1))
    # The last step of Romano and Wolf's method is the plain p-value, up to the error of 4,000 draws.
    assert pce.p_adjust()["pval"].max() == pytest.approx(pce.pval.max(), abs=3.3 * 0.5 / np.sqrt(4000))


def test_frameworks_combine_with_other_models(df):
    pce = fit(df)
    irm = DoubleMLIRM(DoubleMLData(df, "y", "z", ["a", "b"]), LinearRegression(), LogisticRegression())
    irm.set_sample_splitting(pce.smpls).fit()
    ate = pce.late().contrast({"ate": 1}).framework
    # Both estimate the average effect, so their influence values cancel if they have the same sign.
    assert (ate - irm.framework).ses.item() < 0.3 * irm.se.item()
    np.testing.assert_allclose((-2 * pce.framework).ses, 2 * pce.se)
    assert len(concat([pce.framework, irm.framework]).thetas) == 4


def test_clustered_frameworks_add_up():
    pce = fit(draw(800, 0, clusters={"g": 40}), cluster_cols="g")
    np.testing.assert_allclose(((pce.framework + pce.framework) * 0.5).ses, pce.se)


def test_every_inherited_public_member_works_or_names_its_replacement(df):
    pce = fit(df).bootstrap()
    tested_above = {"get_params", "set_ml_nuisance_params", "set_sample_splitting", "tune_ml_models"}
    tested_above |= {"sensitivity_benchmark"}
    redirected = set()
    for name in sorted({name for name in dir(DoubleML) if name[0] != "_"} - tested_above):
        try:
            member = getattr(fit(df).bootstrap() if name in ("fit", "draw_sample_splitting") else pce, name)
            if inspect.ismethod(member):
                member()
        except NotImplementedError as error:
            assert "instead" in str(error)
            redirected.add(name)
    assert redirected == {"tune", "smpls_inner"}


def test_lightgbm_and_a_classifier_for_a_binary_outcome():
    df = draw(2000, 0, binary=True)
    options = {"n_estimators": 30, "num_leaves": 4, "verbose": -1, "n_jobs": 1}
    for outcome in (LGBMClassifier(**options), LGBMRegressor(**options)):
        pce = fit(df, outcome, LGBMClassifier(**options), LGBMClassifier(**options))
        assert len(np.unique(pce.predictions["ml_g11"])) > 10
        np.testing.assert_allclose(pce.coef, fit(df).coef, atol=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Unreliable learner")
def test_a_seed_fixes_everything_and_leaves_the_global_state_alone(df):
    def numbers(seed, n_jobs_cv=None):
        options = {"n_estimators": 10, "min_samples_leaf": 30}
        forests = RandomForestRegressor(**options), *[RandomForestClassifier(**options)] * 2
        pce = model(df, *forests, n_rep=2, random_state=seed).fit(n_jobs_cv=n_jobs_cv)
        return pd.concat([pce.summary, pce.bootstrap("wild").confint(joint=True)], axis=1)

    before = np.random.get_state()  # noqa: NPY002
    first = numbers(3)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002
    pd.testing.assert_frame_equal(numbers(3), first, check_exact=True)
    pd.testing.assert_frame_equal(numbers(3, n_jobs_cv=2), first, check_exact=True)
    assert not numbers(4).equals(first)


def test_integer_weights_are_repeated_rows(df):
    df["w"] = np.random.default_rng(0).integers(1, 4, len(df))
    repeated = df.loc[df.index.repeat(df["w"])].drop(columns="w")
    weighted, plain = fit(df, weights_col="w", n_folds=1), fit(repeated, n_folds=1, table_accept=["repeated_rows"])
    for result in (lambda m: m, lambda m: m.shares, lambda m: m.late(), lambda m: m.quantiles([0.3, 0.6])):
        np.testing.assert_allclose(result(weighted).coef, result(plain).coef, rtol=1e-8)
    pd.testing.assert_frame_equal(weighted.compare_estimators(), plain.compare_estimators())


def test_nested_clusters_use_the_coarser_and_folds_keep_them_whole():
    df = draw(800, 0, clusters={"room": 120}).assign(school=lambda d: d["room"] // 3)
    pce = fit(df, cluster_cols=["room", "school"])
    assert_same(pce, fit(df.drop(columns="room"), cluster_cols="school"))
    for train, test in pce.smpls[0]:
        assert not set(df["school"][train]) & set(df["school"][test])


def test_a_flexible_learner_without_cross_fitting_warns(df):
    with warned("no_cross_fitting"):
        fit(df, "gam", "glm", "glm", n_folds=1)


def test_the_default_model_recovers_cards_shares(card):
    pce = DoubleMLPCE(card._dml_data, random_state=0).fit()
    np.testing.assert_allclose(pce.shares.coef, card.shares.coef, atol=0.03)
    assert "compliers: college=1 if nearc4=1, and college=0 if nearc4=0" in str(pce)
