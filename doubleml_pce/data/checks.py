"""Refuse a sample from which no effect can be estimated."""

from doubleml_pce._warnings import count
from doubleml_pce.data.sample import Names, Sample


def check_sample(sample: Sample) -> None:
    """Require both arms, both values of S, and the outcome wherever S is 1."""
    names, rows = sample.names, count(int(sample.rows().sum()), "row")
    for value in (0, 1):
        if not sample.rows(z=1 - value).any():
            raise ValueError(
                f"{names.z!r} is {value} in all {rows} that count, but both arms are needed. Check d_cols and any "
                "filter."
            )
        if not sample.rows(s=1 - value).any():
            raise ValueError(
                f"{names.s!r} never varies: it is {value} in all {rows} that count, so everyone is in one stratum. "
                "Check s_col, or estimate the average effect with DoubleMLIRM."
            )
    missing = ~sample.seen[sample.rows(s=1)]
    if missing.all():
        raise ValueError(
            f"{names.y!r} is missing in all {count(len(missing), 'row')} with {names.s}=1. Under truncation S=1 must "
            f"mean that the outcome exists; if it means death, recode it: df[{names.s!r}] = 1 - df[{names.s!r}]."
        )
    if missing.any():
        raise missing_outcome(names, int(missing.sum()), f"{names.s}=1")


def missing_outcome(names: Names, rows: int, where: str, alternative: str = "") -> ValueError:
    """Return the error for an outcome that is missing where it is needed."""
    return ValueError(
        f"{names.y!r} is missing or infinite in {count(rows, 'row')} with {where}, where it is needed. Impute it, or "
        f"drop those rows if they are missing at random.{alternative}"
    )
