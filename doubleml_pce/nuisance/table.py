"""The seven nuisances."""

from dataclasses import dataclass

from doubleml_pce._types import Array, Cell
from doubleml_pce.data.sample import CELLS, Sample


@dataclass(frozen=True)
class Nuisance:
    """A conditional mean, learned by ``role`` on the rows with the given Z and S."""

    role: str
    z: int | None = None
    s: int | None = None

    @property
    def key(self) -> str:
        """Its name in ``predictions``."""
        return self.role + "".join(str(value) for value in (self.z, self.s) if value is not None)

    def rows(self, sample: Sample) -> Array:
        """Mark the rows that it is trained and judged on."""
        return sample.rows(self.z, self.s)

    def target(self, sample: Sample) -> Array:
        """Return the variable that it predicts."""
        return {"ml_m": sample.z, "ml_r": sample.s, "ml_g": sample.y}[self.role]

    def describe(self, sample: Sample) -> str:
        """Name it in the user's terms."""
        names = sample.names
        target = {"ml_m": names.z, "ml_r": names.s, "ml_g": names.y}[self.role]
        return f"{self.key} ({target}{'' if self.z is None else ' where ' + names.cell(self.z, self.s)})"


TREATMENT = Nuisance("ml_m")
INTERMEDIATE = (Nuisance("ml_r", 0), Nuisance("ml_r", 1))
OUTCOME: dict[Cell, Nuisance] = {cell: Nuisance("ml_g", *cell) for cell in CELLS}
NUISANCES = {nuisance.key: nuisance for nuisance in (*OUTCOME.values(), TREATMENT, *INTERMEDIATE)}
