"""Set up, split, tune and fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from doubleml import DoubleMLData
from doubleml.double_ml import DoubleML
from doubleml.double_ml_score_mixins import LinearScoreMixin
from doubleml.utils import PSProcessor, PSProcessorConfig

from doubleml_pce._stored import Stored
from doubleml_pce.analyses.audit.rival import Attempt
from doubleml_pce.analyses.comparisons import labelled_strata
from doubleml_pce.analyses.fitted import Results
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.sensitivity.rescoring import require_suitable_outcome
from doubleml_pce.analyses.weights.balancing import Balancer, require_balanceable
from doubleml_pce.core.acceptance import Acceptance
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import warn
from doubleml_pce.core.seeds import Stream, generator
from doubleml_pce.core.types import GivenLearner, Splits, StratumLabel
from doubleml_pce.crossfit.external import check_external
from doubleml_pce.crossfit.folds import carried_over, check_splits, cluster_folds, draw_folds
from doubleml_pce.crossfit.plan_checks import plan_warnings
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.crossfit.tuning import resolve_cv, tune
from doubleml_pce.model.arguments import (
    as_code,
    checked_config,
    checked_seed,
    plain_int,
    require,
    require_flags,
    require_one_propensity,
    sets_threshold,
)
from doubleml_pce.model.checks import Checks
from doubleml_pce.model.confounding import Confounding
from doubleml_pce.model.continuous import ContinuousAnalyses
from doubleml_pce.model.curves import Curves
from doubleml_pce.model.data import DoubleMLPCEData
from doubleml_pce.model.departures import Departures
from doubleml_pce.model.display import Display
from doubleml_pce.model.effects import Effects
from doubleml_pce.model.from_doubleml import as_pce_data
from doubleml_pce.model.planning import Planning
from doubleml_pce.model.study import Study, TimeSettings, setup_warnings
from doubleml_pce.model.unavailable import Unavailable
from doubleml_pce.scores.score import PCEScore


class DoubleMLPCE(
    Stored,
    Effects,
    Curves,
    ContinuousAnalyses,
    Checks,
    Departures,
    Confounding,
    Planning,
    Unavailable,
    LinearScoreMixin,
    Display,
    DoubleML,
):
    """Principal causal effects: the effect of a treatment within each principal stratum.

    The triply robust score is that of Jiang, Yang and Ding (2022). One cross-fit serves all strata.

    Parameters
    ----------
    obj_dml_data : DoubleMLPCEData
        Also a ``DoubleMLSSMData``, which means truncation by death, or the ``DoubleMLData`` of an
        instrumental-variables model, whose instrument is then Z and whose treatment is S.
    ml_g, ml_m, ml_r : estimator or {"auto", "glm", "gam", "boosting"}, or a list of them
        The learners for E[Y | Z, S, X], P(Z=1 | X) and P(S=1 | Z, X). A list is stacked. ``ml_m`` may also be a
        known probability, or ``"randomized"`` for the treated fraction. Leave it out if the data have a
        ``propensity_col``. With several arms, known probabilities are a dict by arm.
    ml_c : classifier, name or list
        With attrition or censored times, the learner for the chance of being seen or of being lost.
    horizon : float
        With ``event_col``, the time up to which the mean time without an event is taken.
    n_bins : int
        With ``event_col``, at most how many bins of time the hazards have.
    measure : {"restricted_mean", "risk"}
        With ``event_col``, whether the effects are on the mean time without an event or on the risk of an event by
        the horizon.
    cause : int, optional
        With ``measure="risk"``, the code of the events that count. By default all do.
    margin : float
        With ``s_continuous``, the largest change in S that counts as none.
    n_folds : int
        The number of folds. 1 means no cross-fitting, which suits ``"glm"`` only.
    n_rep : int
        How often the sample splitting is repeated.
    score : PCEScore
        The assumptions; by default monotonicity and principal ignorability.
    strata : list of str, optional
        Any of ``"compliers"``, ``"never_takers"``, ``"always_takers"`` and ``"defiers"``. By default, all that the
        data identify. With more than two levels of S, pairs such as ``"0->2"``, or ``"compliers"`` for all who rise.
        In a pair, ``*`` stands for any level: ``"*->1"`` are all who would have S = 1 if treated. With
        ``s_continuous``, any of ``"rises"``, ``"stays"`` and ``"falls"``.
    normalize_ipw : bool
        Whether each arm's inverse probability weights are rescaled to mean one.
    balance_ipw : bool
        Whether each arm's weights are tilted until they give the sample's covariate means. That limits the harm of
        wrong linear models, and gains nothing with ``"auto"``.
    ps_processor_config : PSProcessorConfig, optional
        DoubleML's calibration and clipping of a learned propensity. Its threshold then holds for the probabilities of
        S and of being seen too. By default, and if only a calibration is chosen, each probability has a floor of at
        most 0.01, which is lower where its event is rare.
    draw_sample_splitting : bool
        Whether the folds are drawn now.
    random_state : int, optional
        Seeds the folds, the bootstraps, tuning and unseeded learners, and leaves NumPy's global state alone.
    accept : list of str, optional
        The codes of refusals that rest on a judgement, and that you overrule: ``"extrapolation"``,
        ``"sample_ratio_mismatch"``, ``"landmark_imbalance"``, ``"point_mass"``, ``"shape_of_s"`` or
        ``"too_many_levels"``. The printed summary and the report list them.

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCE
    >>> from doubleml_pce.datasets import load_card
    >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
    >>> pce.summary.round(2)
                   coef  std err     t  P>|t|  2.5 %  97.5 %
    stratum
    compliers      0.14     0.05  2.85   0.00   0.04    0.24
    never_takers   0.02     0.03  0.81   0.42  -0.03    0.07
    always_takers  0.03     0.03  1.09   0.27  -0.02    0.08
    """

    _params: dict[str, Any]

    def __init__(
        self,
        obj_dml_data: DoubleMLPCEData | DoubleMLData,
        ml_g: GivenLearner = "auto",
        ml_m: Any = "auto",
        ml_r: GivenLearner = "auto",
        *,
        ml_c: GivenLearner = "auto",
        horizon: float | None = None,
        n_bins: int = 20,
        measure: str = "restricted_mean",
        cause: int | None = None,
        margin: float = 0.0,
        n_folds: int = 5,
        n_rep: int = 1,
        score: PCEScore = PCEScore(),  # noqa: B008 (it is immutable)
        strata: str | Sequence[str] | None = None,
        normalize_ipw: bool = False,
        balance_ipw: bool = False,
        ps_processor_config: PSProcessorConfig | None = None,
        draw_sample_splitting: bool = True,
        random_state: int | None = None,
        accept: str | Sequence[str] | None = None,
    ) -> None:
        acceptance = Acceptance.of(accept, as_code(DoubleMLPCE.__init__, dict(locals())))
        require(isinstance(score, PCEScore), "score", "a PCEScore, such as PCEScore(DefierRatio(0.1))", score)
        config = checked_config(ps_processor_config)
        seed = checked_seed(random_state)
        require_flags(normalize_ipw=normalize_ipw, balance_ipw=balance_ipw, draw_sample_splitting=draw_sample_splitting)
        data = as_pce_data(obj_dml_data)
        if balance_ipw:
            require_balanceable(data._sample, normalize_ipw)
        if data._propensity is not None:
            require_one_propensity(ml_m, data.propensity_col)
            ml_m = data._propensity
        learners = {"ml_g": ml_g, "ml_m": ml_m, "ml_r": ml_r, "ml_c": ml_c}

        study = Study.of(data._sample, strata, score, TimeSettings(horizon, n_bins, measure, cause), margin)
        self._design = study.design
        plan = study.plan(learners, config, seed)
        self._plan = replace(plan, has_fixed_threshold=sets_threshold(ps_processor_config), acceptance=acceptance)
        self._sample, notes = study.sample_for(self._plan)
        self._ps_processor = PSProcessor.from_config(config)
        self._normalize_ipw = normalize_ipw
        self._balance_ipw = balance_ipw
        # How often folds have been drawn. Each draw has a random stream of its own.
        self._draws = 0
        self._set_up_doubleml(data, n_folds, n_rep, study.score)

        require_suitable_outcome(self._unfitted())
        if draw_sample_splitting:
            self.draw_sample_splitting()
        self._design_messages = warn([*notes, *setup_warnings(self._unfitted())])

    def _set_up_doubleml(self, data: DoubleMLPCEData, n_folds: int, n_rep: int, score: PCEScore) -> None:
        """Run DoubleML's constructor, and set the attributes that its methods expect of a model."""
        super().__init__(data, plain_int(n_folds), plain_int(n_rep), score, draw_sample_splitting=False)
        self._folds_per_variable = int(n_folds)
        # DoubleML's name for what the folds are stratified by.
        self._strata = self._sample.patterns()
        self._learner = {role: self._plan.learner(role) for role in self._plan.roles}
        self._external_predictions_implemented = True
        self._initialize_ml_nuisance_params()

    @property
    def strata(self) -> list[StratumLabel]:
        """The strata whose effects are estimated, in the order of ``coef``; with arms, (comparison, stratum)."""
        return labelled_strata(self._results.fit if self._results else self._unfitted())

    def _unfitted(self) -> Fit:
        return Fit(self._sample, self._design, self._plan, {}, self.score, self._normalize_ipw)

    @property
    def normalize_ipw(self) -> bool:
        """Whether the inverse probability weights are rescaled."""
        return self._normalize_ipw

    @property
    def balance_ipw(self) -> bool:
        """Whether the inverse probability weights are balanced."""
        return self._balance_ipw

    @property
    def ps_processor_config(self) -> PSProcessorConfig:
        """The calibration and clipping of the propensity."""
        return replace(self._plan.config)

    @property
    def ps_processor(self) -> PSProcessor:
        """DoubleML's processor for that configuration."""
        return self._ps_processor

    @property
    def random_state(self) -> int | None:
        """The seed."""
        return self._plan.seed

    def fit(
        self,
        n_jobs_cv: int | None = None,
        store_predictions: bool = True,
        external_predictions: dict[Any, dict[str, Any]] | None = None,
        store_models: bool = False,
        *,
        audit: bool = True,
    ) -> "DoubleMLPCE":
        """Cross-fit the nuisances and estimate the effects. If it fails, earlier results stay as they were.

        Parameters
        ----------
        n_jobs_cv : int, optional
            The number of processes. Inside ``joblib.parallel_config(backend="dask")`` the cluster is used.
        store_predictions : bool
            Whether ``predictions`` and ``nuisance_targets`` are offered. The analyses work either way.
        external_predictions : dict, optional
            ``{treatment: {nuisance: array}}`` for some or all nuisances, each of shape (n_obs, n_rep), made out of
            sample and for every row.
        store_models : bool
            Whether the fitted learners are kept in ``models``.
        audit : bool
            Whether the learners are checked. Those that fail are stacked with ``"auto"``, and a clear bias that the
            residuals show is taken out; a note says so. False gives exactly your learners and external predictions.

        Returns
        -------
        DoubleMLPCE
            The model itself.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1)
        >>> pce.fit().coef.round(2)
        array([0.14, 0.02, 0.03])
        """
        require_flags(store_predictions=store_predictions, store_models=store_models, audit=audit)
        sample = self._sample
        external = check_external(
            external_predictions, sample, self._design.external_keys(self._plan), self._plan, self.n_rep
        )
        plan = replace(self._plan, splits=self.smpls, params=self._fold_params(), external=external)
        before_fitting = warn(plan_warnings(sample, plan))
        fitted = fit_nuisances(sample, plan, n_jobs_cv, store_models, "Cross-fitting")
        plan = replace(plan, groundwork=fitted.groundwork)
        record = Fit(sample, self._design, plan, fitted.predictions, self.score, self._normalize_ipw, n_jobs_cv)
        if self._balance_ipw:
            record = replace(record, balancer=Balancer(sample))
        if store_models:
            record = replace(record, models=fitted.models)
        record = record.design.settled(record)
        results = Results(Attempt(record, fitted), store_predictions, audit)
        if results.fit is not record and (settled := results.fit.design.settled(results.fit)) is not results.fit:
            # The audit has put other predictions in place, and they call for other strata.
            results = Results(Attempt(replace(record, design=settled.design), fitted), store_predictions, audit)
        results.messages = [*before_fitting, *warn(results.messages)]
        self._results = results
        return self

    def draw_sample_splitting(self) -> "DoubleMLPCE":
        """Draw new folds, stratified by the (Z, S) cell. Results are cleared.

        Clusters are kept whole. But if the covariates name groups inside them, such as sites, the rows of each such
        group are split across the folds.

        Returns
        -------
        DoubleMLPCE
            The model itself.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", random_state=0)
        >>> len(pce.draw_sample_splitting().smpls[0])
        5
        """
        rng = generator(self.random_state, Stream.SPLITS, self._draws)
        self._adopt_splits([draw_folds(self._sample, self._folds_per_variable, rng) for _ in range(self.n_rep)])
        self._draws += 1
        return self

    def set_sample_splitting(self, all_smpls: Any, all_smpls_cluster: Any = None) -> "DoubleMLPCE":
        """Use your own folds. Results are cleared, and tuned parameters are kept.

        Parameters
        ----------
        all_smpls : list
            For each repetition, a list of pairs (training rows, test rows), as in ``smpls``.
        all_smpls_cluster : optional
            It is accepted as in DoubleML, but not needed, since the clusters follow from the rows.

        Returns
        -------
        DoubleMLPCE
            The model itself.

        Examples
        --------
        >>> from sklearn.model_selection import KFold
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", random_state=0)
        >>> folds = list(KFold(3, shuffle=True, random_state=0).split(range(pce.n_obs)))
        >>> pce.set_sample_splitting([folds]).n_folds
        3
        """
        splits = check_splits(all_smpls, self._sample)
        self._adopt_splits(splits)
        # With two cluster variables, the number of folds is the square of that for each.
        n_variables = max(len(self._sample.clusters), 1)
        self._folds_per_variable = round(len(splits[0]) ** (1 / n_variables))
        return self

    def _adopt_splits(self, splits: Splits) -> None:
        treatment = self._sample.names.z
        self._params = {
            key: {treatment: carried_over(params, splits, key)} for key, params in self._fold_params().items()
        }
        self._smpls = splits
        self._n_rep = len(splits)
        self._n_folds = len(splits[0])
        self._results = None

    @property
    def smpls_cluster(self) -> list[Any] | None:
        """For clustered data, the cluster labels on each side of each fold."""
        if not self._sample.clusters or not self._smpls:
            return None
        return cluster_folds(self._sample, self._smpls)

    def tune_ml_models(
        self,
        ml_param_space: dict[str, Any],
        scoring_methods: dict[str, Any] | None = None,
        cv: Any = 5,
        set_as_params: bool = True,
        return_tune_res: bool = False,
        optuna_settings: dict[str, Any] | None = None,
    ) -> Any:
        """Tune learners with Optuna, each nuisance on its own rows. The arguments are DoubleML's.

        Fits and scores use the sampling weights.

        Parameters
        ----------
        ml_param_space : dict
            For a learner such as ``"ml_g"`` or a nuisance such as ``"ml_g11"``, a function that gets an Optuna trial
            and returns parameters. Nuisances without one are left as they are.
        scoring_methods : dict, optional
            A scorer of scikit-learn for each of those keys.
        cv : int, splitter or list
            A number gives stratified folds that keep clusters whole. Pairs (training rows, test rows) refer to the
            whole table.
        set_as_params : bool
            Whether the next fit uses the best parameters.
        return_tune_res : bool
            Whether the results of the search are returned.
        optuna_settings : dict, optional
            Settings such as ``n_trials``.

        Returns
        -------
        DoubleMLPCE or list
            The model itself. With ``return_tune_res``, a list that holds a dict of results by nuisance.

        Examples
        --------
        >>> from sklearn.linear_model import Ridge
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), Ridge(), "glm", "glm", random_state=0)
        >>> space = {"ml_g11": lambda trial: {"alpha": trial.suggest_float("alpha", 0.1, 100)}}
        >>> pce = pce.tune_ml_models(space, cv=2, optuna_settings={"n_trials": 2, "show_progress_bar": False})
        >>> list(pce.get_params("ml_g11")["nearc4"][0][0])
        ['alpha']
        """
        require_flags(set_as_params=set_as_params, return_tune_res=return_tune_res)
        spaces = self._validate_optuna_param_space(ml_param_space)
        self._validate_optuna_setting_keys(optuna_settings)
        scoring = scoring_methods or {}
        known_names = {*self.params_names, *self.learner_names}
        require(set(scoring) <= known_names, "scoring_methods", "keyed by learner or nuisance", scoring)
        tunable = [key for key, space in spaces.items() if space and self._plan.estimators.get(key) is not None]
        if not tunable:
            raise RefusalError(
                f"The design fixes {list(ml_param_space)}, so there is nothing to tune. Name another learner.",
                "nothing_to_tune",
            )

        splitter = resolve_cv(cv)
        plan = replace(self._plan, splits=self._smpls or [], params=self._fold_params())
        found = {}
        for key in tunable:
            method = scoring.get(key, scoring.get(plan.table[key].role))
            found[key] = tune(key, self._sample, plan, spaces[key], method, splitter, optuna_settings)
        if set_as_params:
            for key, result in found.items():
                self.set_ml_nuisance_params(key, self._sample.names.z, result.best_params)
        return [found] if return_tune_res else self

    def _fold_params(self) -> dict[str, list[Any]]:
        return {key: list(by_treatment[self._sample.names.z]) for key, by_treatment in self._params.items()}

    def _initialize_ml_nuisance_params(self) -> None:
        self._params = {key: {self._sample.names.z: [None] * self.n_rep} for key in self._plan.table}

    def _initialize_dml_model(self) -> None:
        """Allocate nothing: a fit builds its results whole."""
