"""The constants of the alternating form that were set by counting steps.

`benchmarks/factorization/tuning.py` searches for them on one half of the corpus. `memory` and
`inertia` act mostly after its runs end, so they were set on whole runs with several losses.
"""

from typing import Any, NamedTuple


class Tuning(NamedTuple):
    # beta. A lower one takes longer steps, so it is as low as stability allows.
    first_share: Any = 0.125  # of L_G: a fitted loss is far flatter than L_G, so start low
    multiplier_margin: Any = 1.5  # keeps the multiplier's shift of the target under y's own size
    curvature_share: Any = 0.35  # of G's mean curvature; below it the steps oscillate
    caution: Any = 2.0  # the factor on beta at each rise of the objective
    memory: Any = 0.93  # the share of that factor's logarithm that outlasts a check with no rise
    # The y step takes the curvature to hold over this many times the distance slope / curvature.
    radius: Any = 1.7
    # Over-relaxation. The first steps are long and would overshoot, so it starts at 1.
    ramp: Any = 9.5  # steps until it is whole
    relaxation: Any = 1.43  # of the multiplier step
    stretch: Any = 1.3  # of the block steps
    # The push, for a run whose gains shrink slowly from check to check.
    creep: Any = 0.4  # the ratio of two gains from which it begins; it is whole at 1
    inertia: Any = 0.8  # the share of the move between two checks that x then repeats


# With a quadratic G the steps themselves always descend, so no push can unsettle them. This was set
# on least-squares, nonnegative, sparse and tensor factorizations.
FOR_QUADRATICS = Tuning(creep=0.1, inertia=0.95)
