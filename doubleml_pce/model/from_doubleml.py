"""Read the data classes of DoubleML's own models."""

from typing import Any

from doubleml import DoubleMLData, DoubleMLSSMData

from doubleml_pce.core.errors import WrongTypeError
from doubleml_pce.core.notes import warn
from doubleml_pce.core.symptoms import IGNORED
from doubleml_pce.data.binary import read_binary
from doubleml_pce.model.data import DoubleMLPCEData
from doubleml_pce.model.visit_data import DoubleMLPCEVisitData


def as_pce_data(data: Any) -> DoubleMLPCEData:
    """Accept the data of DoubleML's sample selection and instrumental-variables models too."""
    if isinstance(data, DoubleMLPCEData):
        return data
    if isinstance(data, DoubleMLPCEVisitData):
        raise WrongTypeError(
            "These data have several visits a person, which DoubleMLPCE does not model. Use DoubleMLPCEVisits(data). "
            "After its fit, at(visit) gives a DoubleMLPCE for one visit.",
            "needs_visits_model",
        )
    if isinstance(data, DoubleMLSSMData) and data.s_col is not None:
        if data.z_cols:
            detail = f"the selection instrument {data.z_cols} plays no part in principal effects."
            warn([IGNORED(detail, columns=data.z_cols)])
        frame = data.data.copy()
        frame[data.y_col] = frame[data.y_col].where(read_binary(frame[data.s_col]) == 1)
        return DoubleMLPCEData(frame, data.y_col, data.d_cols, data.s_col, data.x_cols, cluster_cols=data.cluster_cols)
    if isinstance(data, DoubleMLData) and data.n_instr == 1 and data.n_treat == 1:
        return DoubleMLPCEData(
            data.data, data.y_col, data.z_cols, data.d_cols[0], data.x_cols, cluster_cols=data.cluster_cols
        )
    raise WrongTypeError(
        "The data must be a DoubleMLPCEData, a DoubleMLSSMData with s_col, or a DoubleMLData with one treatment and "
        f"one instrument; this {type(data).__name__} is none of them. Use DoubleMLPCEData(df, y_col, d_cols, s_col)."
    )
