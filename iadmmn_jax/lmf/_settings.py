"""The estimator's settings, apart from it so that the command's help can show their defaults."""

import dataclasses
from typing import Any, Literal

from iadmmn_jax._engine._status import MAX_STEPS

Auto = Literal["auto"]
AUTO: Auto = "auto"
CHOOSABLE = (
    "rank",
    "c",
    "reg",
    "biases",
    "bias_reg",
    "count_power",
    "row_smoothing",
    "col_smoothing",
    "tol",
)


@dataclasses.dataclass(eq=False)
class Settings:
    """`LogisticMF` documents these."""

    rank: int | Auto = 50
    c: float | Auto = 5.0
    reg: float | tuple[float, float] | Auto = 1.0
    n_starts: int = 1
    seed: int = 0
    _: dataclasses.KW_ONLY
    biases: bool | Auto = False
    row_smoothing: float | Auto = 1.0
    col_smoothing: float | Auto = 1.0
    neighbors: int = 5
    negatives: float | None = None
    tol: float | Auto | None = None
    max_steps: int = MAX_STEPS
    distribute: str | None = None
    bias_reg: float | Auto | None = None
    count_power: float | Auto = 0.0
    confidence: str | None = None


DEFAULTS: dict[str, Any] = dataclasses.asdict(Settings())


def left_open(params: dict[str, Any]) -> list[str]:
    """The names of the settings that a fit must choose."""
    return [name for name in CHOOSABLE if isinstance(params[name], str) and params[name] == AUTO]
