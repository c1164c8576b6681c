"""The model in a terminal, in a notebook, and as a report."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

from doubleml.double_ml import DoubleML

from doubleml_pce._warnings import Note
from doubleml_pce.model.attributes import ResultAttributes
from doubleml_pce.report import summary
from doubleml_pce.report.design_lines import design_lines
from doubleml_pce.report.page import report


class Display(ResultAttributes, DoubleML):
    """Hands what the model knows to ``report``."""

    def report(self, path: str | PathLike[str] | None = None, *, title: str | None = None) -> str:
        """Return a self-contained HTML page about the fit, which a notebook shows, and write it to any ``path``.

        It has the design, the assumptions, the effects, the checks, default sensitivity analyses, the bounds, every
        warning, and what it left out. It holds no row of the data, and leaves the model as it is.
        """
        results = self._fitted
        if path is not None and not Path(path).expanduser().parent.is_dir():
            raise FileNotFoundError(f"The folder of path={str(path)!r} does not exist. Create it first.")
        data_lines = self._dml_data._data_summary_str().splitlines()
        learner_lines = summary.learner_lines(self._learner, None)
        page = report(results, title, data_lines, self._design_lines(), learner_lines, self._messages())
        if path is not None:
            Path(path).expanduser().write_text(page, encoding="utf-8")
        return page

    def _messages(self) -> tuple[Note, ...]:
        """Return the warnings about the data, the design and the fit."""
        of_fit = self._results.messages if self._results else []
        return (*self._dml_data._messages, *self._design_messages, *of_fit)

    def _design_lines(self) -> list[str]:
        plan = replace(self._plan, splits=self._smpls or [])
        lines = design_lines(self._sample, self._design, plan, self.score)
        if self._balance_ipw:
            lines.insert(1, "Weights: balanced, so that each arm has the sample's covariate means")
        return lines

    def __str__(self) -> str:
        sections = {
            "Data Summary": [self._dml_data._data_summary_str()],
            "Design": self._design_lines(),
            "Score & Algorithm": [f"Score function: {self._unfitted().assumptions}"],
            "Machine Learner": summary.learner_lines(self._learner, self._results),
            "Resampling": [f"No. folds: {self.n_folds}", f"No. repeated sample splits: {self.n_rep}"],
        }
        return summary.as_text(self._format_header_str(), sections, self._results, self._messages())

    def __repr__(self) -> str:
        strata = ", ".join(map(str, self.strata))
        state = "fitted" if self._results else "not fitted"
        return f"<DoubleMLPCE: {strata}; {state}>"

    def _repr_html_(self) -> str:
        facts = (
            f"Rows: {self.n_obs:,}; folds: {self.n_folds}; repetitions: {self.n_rep}; {self._unfitted().assumptions}"
        )
        design = self._design_lines()
        return summary.as_html(facts, design, self._results, self._messages())
