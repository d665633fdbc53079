"""Why a solve ended."""

import enum

MAX_STEPS = 10_000  # the default limit


class Status(enum.IntEnum):
    """The codes of `Solution.status`. Each has a `message` with a remedy."""

    CONVERGED = 0
    MAX_STEPS = 1
    NOT_FINITE_START = 2
    DIVERGED = 3
    LINE_SEARCH_FAILED = 4
    STALLED = 5
    SETTLED = 6
    INFEASIBLE = 7
    UNBOUNDED = 8
    STOPPED = 9

    @property
    def message(self) -> str:
        return _MESSAGES[self]


KINK = (
    "F or G has a kink at this point, as abs or max would give: state that part in g, or in f, as "
    "a prox.Term."
)
_MESSAGES = {
    Status.CONVERGED: "Converged: the point passes the stopping test at tol.",
    Status.MAX_STEPS: "Out of steps: raise max_steps, or pass this result to solve to go on.",
    Status.NOT_FINITE_START: (
        "The objective or its gradient is not finite at the start: look for NaN or infinity in "
        "x0 and args, a start outside the domain of h, or a B without full row rank."
    ),
    Status.DIVERGED: (
        "The iterates stopped being finite, so this is the last point that was checked and found "
        "finite: make sure that the objective is bounded below."
    ),
    Status.LINE_SEARCH_FAILED: (
        "No step, however short, lowered the objective: make sure that the derivatives of h, F "
        "and G are right here and that the objective is bounded below."
    ),
    Status.STALLED: (
        "Neither the objective nor the residuals improve any more: raise tol, or try float64 or "
        "another method. If an entry of x has grown huge, try a nearer start."
    ),
    Status.SETTLED: (
        "Settled at the limit for tau1 < 1, where h(x) + B y = (1 - tau1) omega / (tau2 beta): "
        "raise beta or set tau1 = 1 for a stationary point."
    ),
    Status.INFEASIBLE: (
        "The constraints in g are violated, and no move from here lowers the violation: they "
        "contradict each other or the terms f, or they need a start nearer to a feasible point."
    ),
    Status.UNBOUNDED: (
        "The objective falls without limit at feasible points: check its sign, and add a bound, a "
        "constraint or a penalty on the entries of x that have run away."
    ),
    Status.STOPPED: "Stopped by stop or callback: pass this result to solve to go on.",
}
