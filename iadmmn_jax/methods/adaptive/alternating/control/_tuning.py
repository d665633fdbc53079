"""The constants of the alternating form that were set by counting steps.

`benchmarks/factorization/tuning.py` searches for them on half of the data sets. `memory` and
`inertia` act mostly after its runs end, so they were set on whole runs with several losses.
"""

from typing import Any, NamedTuple

from iadmmn_jax._model.low_rank._low_rank import LowRank


class Tuning(NamedTuple):
    # beta. A lower one takes longer steps, so it is as low as stability allows.
    first_share: Any = 0.125  # of L_G: a fitted loss is far flatter than L_G, so start low
    multiplier_margin: Any = 1.5  # keeps the multiplier's shift of the target under y's own size
    curvature_share: Any = 0.35  # of G's mean curvature; below it the steps oscillate
    caution: Any = 2.0  # the factor on beta at each rise of the objective
    memory: Any = 0.93  # the share of that factor's logarithm that outlasts a check with no rise
    # The y step takes the curvature to hold over this many times the distance slope / curvature.
    radius: Any = 1.7
    # Up to this spread of G's curvature around the penalty, the ADMM is sooner than Newton steps.
    most_spread: Any = 7.0
    # Where one number leaves more, weights follow a mix of that curvature and the slope's size.
    slope_share: Any = 0.6
    least_weight: Any = 0.02  # added to each margin, over its mean
    weight_power: Any = 0.7
    weight_move: Any = 0.75  # the share of the way that they go at a check, in logarithms
    # Over-relaxation. The first steps are long and would overshoot, so it starts at 1.
    ramp: Any = 9.5  # steps until it is whole
    relaxation: Any = 1.43  # of the multiplier step
    block_relaxation: Any = 1.3  # of the block steps
    newton_relaxation: Any = 1.8  # of Newton steps, which have no y that lags behind
    # The extrapolation, for a run whose gains shrink slowly from check to check.
    creep: Any = 0.4  # the ratio of two gains from which it begins; it is whole at 1
    extrapolation_move: Any = 0.5  # the share of the way that it goes at a check
    inertia: Any = 0.8  # the share of the move between two checks that x then repeats


# With a quadratic G the steps themselves always descend, so no extrapolation can unsettle them.
# This was set on least-squares, nonnegative, sparse and tensor factorizations.
FOR_QUADRATICS = Tuning(creep=0.1, inertia=0.95)
# Tensors and products such as U U' spend most of their steps on plateaus.
FOR_LONG_PRODUCTS = Tuning(
    relaxation=1.5, block_relaxation=1.42, creep=0.2, extrapolation_move=0.7, inertia=0.9
)


def tuning_for(view: LowRank) -> Tuning:
    if view.quadratic:
        return FOR_QUADRATICS
    uses = sum(factor.overlap for factor in view.factors if factor.rows)
    twice = any(factor.overlap > 1 for factor in view.factors)
    return FOR_LONG_PRODUCTS if uses > 2 or twice else Tuning()
