"""The model in a terminal, in a notebook, and as a report."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from doubleml.double_ml import DoubleML

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note
from doubleml_pce.model.attributes import ResultAttributes
from doubleml_pce.report import summary
from doubleml_pce.report.design_lines import design_lines
from doubleml_pce.report.page import report
from doubleml_pce.report.subject import Subject


class Display(ResultAttributes, DoubleML):
    """Hands what the model knows to ``report``."""

    def report(
        self,
        path: str | PathLike[str] | None = None,
        *,
        title: str | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> str:
        """Return a self-contained HTML page about the fit, for a co-author. A notebook shows it.

        Its first screen says what treatment does for each stratum, what would overturn that, and which checks were
        passed. The page holds no value that under ten rows have, and the model is left as it is.

        Parameters
        ----------
        path : str or path, optional
            An HTML file to write the page to.
        title : str, optional
            The heading of the page.
        labels : dict, optional
            Words for the text and the figures. A key is a column, a stratum, or a pair (column, value), which names
            a value of the treatment, of S, of a binary outcome or of a covariate.

        Returns
        -------
        str
            The page.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import load_card
        >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
        >>> page = pce.report(labels={"lwage": "log wage", ("college", 1): "some college"})
        >>> "raises their average log wage" in page
        True
        """
        subject = Subject(self._fitted, self.notes, labels)
        file = None if path is None else _checked_file(path)
        data_lines = self._dml_data._summary_lines(lambda values: ", ".join(map(str, values)) or "none")
        learner_lines = summary.learner_lines(self._learner, None)
        page = report(subject, title, data_lines, self._design_lines(), learner_lines)
        if file is not None:
            file.write_text(page, encoding="utf-8")
        return page

    @property
    def notes(self) -> tuple[Note, ...]:
        """The warnings about the data, the design and the fit, as text."""
        of_fit = self._results.messages if self._results else []
        return (*self._dml_data._messages, *self._design_messages, *of_fit)

    def _design_lines(self) -> list[str]:
        plan = replace(self._plan, splits=self._smpls or [])
        design = self._results.fit.design if self._results else self._design
        lines = design_lines(self._sample, design, plan, self.score)
        if self._balance_ipw:
            lines.insert(1, "Weights: balanced, so that each arm has the sample's covariate means")
        if accepted := plan.acceptance.codes:
            lines.append(f"Refusals overruled by accept: {', '.join(accepted)}")
        return lines

    def __str__(self) -> str:
        sections = {
            "Data Summary": [self._dml_data._data_summary_str()],
            "Design": self._design_lines(),
            "Score & Algorithm": [f"Score function: {self._unfitted().assumptions}"],
            "Machine Learner": summary.learner_lines(self._learner, self._results),
            "Resampling": [f"No. folds: {self.n_folds}", f"No. repeated sample splits: {self.n_rep}"],
        }
        return summary.as_text(self._format_header_str(), sections, self._results, self.notes)

    def __repr__(self) -> str:
        strata = ", ".join(map(str, self.strata))
        state = "fitted" if self._results else "not fitted"
        return f"<DoubleMLPCE: {strata}; {state}>"

    def _repr_html_(self) -> str:
        facts = (
            f"Rows: {self.n_obs:,}; folds: {self.n_folds}; repetitions: {self.n_rep}; {self._unfitted().assumptions}"
        )
        design = self._design_lines()
        return summary.as_html(facts, design, self._results, self.notes)


def _checked_file(path: str | PathLike[str]) -> Path:
    """Return the file for a report, after checking its folder and its suffix."""
    file = Path(path).expanduser()
    if not file.parent.is_dir():
        raise FileNotFoundError(f"The folder of path={str(path)!r} does not exist. Create it first.")
    if file.suffix.lower() not in ("", ".html", ".htm"):
        raise RefusalError(
            f"The report is HTML, but {file.name!r} names another kind of file. Name it "
            f"{file.with_suffix('.html').name!r}. For a PDF, print that from a browser.",
            "not_html",
        )
    if not file.suffix and file.is_file() and not file.read_bytes().lower().startswith(b"<!doctype html"):
        raise RefusalError(
            f"The report would overwrite {file.name!r}, which is not a page. Add '.html' to the name.", "not_html"
        )
    return file
