"""The time that a fit may take."""

import dataclasses
import time

from iadmmn_jax._util import _checks

from ._placement import Placement


@dataclasses.dataclass(frozen=True)
class Deadline:
    seconds: float | None = None
    began: float = dataclasses.field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        if self.seconds is not None:
            _checks.scalar("max_time", self.seconds)
            _checks.positive("max_time", self.seconds)

    def passed(self, placement: Placement, share: float = 1) -> bool:
        """Whether that `share` of the time is used. All processes go by the first one's clock."""
        if self.seconds is None:
            return False
        return placement.first(bool(time.monotonic() - self.began >= share * self.seconds))


NEVER = Deadline()
