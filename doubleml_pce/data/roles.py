"""Which column of the user's table plays which role."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec

import numpy as np

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.limits import Limit
from doubleml_pce.data.landmark import check_landmark
from doubleml_pce.data.read.frame import Table, column_name, column_names
from doubleml_pce.data.read.levels import check_list
from doubleml_pce.data.sample import Names


@dataclass(frozen=True)
class Roles:
    """The checked names of all columns that are used."""

    names: Names
    clusters: list[Hashable]
    weights: Hashable | None
    propensity: Hashable | None
    covariates: list[Hashable]
    #: Whether the covariates are all spare columns, because the user listed none.
    default_covariates: bool

    @classmethod
    def of(cls, table: Table, arguments: dict[str, Any]) -> "Roles":
        """Check the arguments of ``DoubleMLPCEData`` that name columns or list their values."""

        def optional(argument: str) -> Hashable | None:
            return None if arguments[argument] is None else column_name(table, arguments[argument], argument)

        names = Names(
            y=column_name(table, arguments["y_col"], "y_col"),
            z=column_name(table, arguments["d_cols"], "d_cols"),
            s=column_name(table, arguments["s_col"], "s_col"),
            event=optional("event_col"),
            arms=check_list(arguments["arms"], "arms"),
            s_levels=check_list(arguments["s_levels"], "s_levels"),
            s_arm=_check_s_arm(arguments["s_arm"]),
            landmark=check_landmark(arguments["landmark"], arguments["event_col"]),
            s_continuous=_check_s_continuous(arguments["s_continuous"]),
        )
        clusters = column_names(table, arguments["cluster_cols"], "cluster_cols")
        weights = optional("weights_col")
        propensity = optional("propensity_col")
        covariates = column_names(table, arguments["x_cols"], "x_cols")

        variables = [(names.y, "y_col"), (names.z, "d_cols"), (names.s, "s_col")]
        if names.event is not None:
            variables.append((names.event, "event_col"))
        others = [(weights, "weights_col"), (propensity, "propensity_col")]
        others += [(name, "cluster_cols") for name in clusters]
        others += [(name, "x_cols") for name in covariates]
        _require_one_role(variables, others)

        default_covariates = arguments["x_cols"] is None
        if default_covariates:
            taken = [name for name, _ in variables + others]
            covariates = [name for name in table.columns if name not in taken]
        Limit.COVARIATES.require(len(covariates), "Without x_cols, the table")
        return cls(names, clusters, weights, propensity, covariates, default_covariates)

    @property
    def beside_covariates(self) -> list[Hashable]:
        """The columns with any role but that of a covariate."""
        names = self.names
        columns = [names.y, names.z, names.s, names.event, self.weights, self.propensity, *self.clusters]
        return [name for name in dict.fromkeys(columns) if name is not None]


def _check_s_continuous(s_continuous: object) -> bool:
    if not isinstance(s_continuous, bool | np.bool_):
        raise TypeError(f"s_continuous must be True or False, but is {s_continuous!r}.")
    return bool(s_continuous)


def _check_s_arm(s_arm: object) -> int | None:
    if s_arm is None:
        return None
    if not isinstance(s_arm, int | np.integer) or s_arm not in (0, 1):
        raise RefusalError(
            f"s_arm must be 1 if S exists under treatment only, or 0 if under control only, but is {s_arm!r}. It is "
            "not a value of the treatment's column."
        )
    return int(s_arm)


def _require_one_role(variables: list[tuple[Hashable, str]], others: list[tuple[Hashable, str]]) -> None:
    """Refuse an outcome, treatment or intermediate variable that another argument names too."""
    for position, (name, argument) in enumerate(variables):
        for other_name, other_argument in variables[position + 1 :] + others:
            if name == other_name:
                reason = ": covariates must be measured before treatment" if other_argument == "x_cols" else ""
                raise RefusalError(
                    f"{name!r} is both {argument} and in {other_argument}. Remove it from {other_argument}{reason}."
                )


_Arguments = ParamSpec("_Arguments")


def explaining_z_cols(constructor: Callable[_Arguments, None]) -> Callable[_Arguments, None]:
    """Answer DoubleML's ``z_cols=`` with what to write here. Python alone would only call it unexpected."""

    @wraps(constructor)
    def checked(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> None:
        if "z_cols" in kwargs:
            remedy = f"d_cols={kwargs['z_cols']!r}"
            if "d_cols" in kwargs:
                remedy += f", s_col={kwargs['d_cols']!r}"
            raise TypeError(
                "DoubleMLPCEData has no z_cols. The instrument is the treatment here, so it goes in d_cols, and what "
                f"people actually took goes in s_col. Write {remedy}."
            )
        constructor(*args, **kwargs)

    return checked
