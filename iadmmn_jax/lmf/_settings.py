"""The estimator's settings, apart from it so that the command's help can show their defaults."""

import dataclasses

from iadmmn_jax._engine._status import MAX_STEPS


@dataclasses.dataclass(eq=False)
class Settings:
    """`LogisticMF` documents these."""

    rank: int = 50
    c: float = 5.0
    reg: float | tuple[float, float] = 1.0
    n_starts: int = 1
    seed: int = 0
    _: dataclasses.KW_ONLY
    biases: bool = False
    row_smoothing: float = 1.0
    col_smoothing: float = 1.0
    neighbors: int = 5
    negatives: float | None = None
    tol: float | None = None
    max_steps: int = MAX_STEPS
    distribute: str | None = None
