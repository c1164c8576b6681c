"""The checks that only warn, a file a kind."""

from collections.abc import Hashable
from dataclasses import replace

from doubleml_pce.core.notes import Note
from doubleml_pce.data.read.covariates import read_covariates
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.suspicions.codes import outcome_codes
from doubleml_pce.data.suspicions.copies import copies
from doubleml_pce.data.suspicions.dates import dates_as_factor
from doubleml_pce.data.suspicions.empty import empty_covariates
from doubleml_pce.data.suspicions.factor import Factor, factors
from doubleml_pce.data.suspicions.identifiers import labelling_factor, labelling_numbers
from doubleml_pce.data.suspicions.levels import split_levels
from doubleml_pce.data.suspicions.numbers import number_as_factor, outcome_separators


def suspicions(sample: Sample, cluster_cols: list[Hashable], default_covariates: bool) -> list[Note]:
    """Return the warnings about a sample."""
    check = _on_partitions if sample.storage.is_remote else covariate_suspicions
    covariates = check(sample, cluster_cols, default_covariates)
    return [*outcome_codes(sample), *outcome_separators(sample), *covariates.values()]


def _on_partitions(sample: Sample, cluster_cols: list[Hashable], default_covariates: bool) -> dict[Hashable, Note]:
    """Fetch, one at a time, the factors and the columns that look suspicious in the preview."""
    x = sample.x
    found: dict[Hashable, Note] = {}
    preview = replace(sample.take(x.previewed), table=x.preview)
    doubtful = covariate_suspicions(preview, cluster_cols, default_covariates)
    for name, summary in x.summaries.items():
        if summary.levels is not None or name in doubtful:
            with_column = replace(sample, x=read_covariates(sample.table, [name]))
            found |= covariate_suspicions(with_column, cluster_cols, default_covariates)
    return found


def covariate_suspicions(
    sample: Sample, cluster_cols: list[Hashable], default_covariates: bool
) -> dict[Hashable, Note]:
    """Return, for each covariate, the first warning that applies."""
    # A cluster variable's levels are labels, however they look.
    levelled = [factor for factor in factors(sample.x) if factor.name not in cluster_cols]
    found = [empty_covariates(sample.x, levelled)]
    if default_covariates:
        found += [copies(sample, levelled), labelling_numbers(sample)]
    found.append({factor.name: message for factor in levelled if (message := _misread(factor, sample))})
    first: dict[Hashable, Note] = {}
    for messages in found:
        for name, message in messages.items():
            first.setdefault(name, message)
    return first


def _misread(factor: Factor, sample: Sample) -> Note | None:
    return (
        dates_as_factor(factor) or number_as_factor(factor, sample) or labelling_factor(factor) or split_levels(factor)
    )
