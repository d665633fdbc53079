"""Peers for a `programs.Case`. Each is built once, and returns a function that solves it."""

import casadi
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse.linalg import splu

from benchmarks.cases.programs import FREE, Loss


def _column(arrays):
    return casadi.vertcat(*(v for array in arrays for v in np.ravel(array)))


def _spread(values, arrays):
    pairs = zip(values, arrays, strict=True)
    return np.concatenate([np.zeros(0), *(np.broadcast_to(v, a.shape).ravel() for v, a in pairs)])


class Symbolic:
    """The case as a smooth program. A loss becomes two nonnegative slacks and an equality."""

    def __init__(self, case):
        self.case, self.start = case, np.concatenate([block.ravel() for block in case.x0])
        self.x = casadi.SX.sym("x", self.start.size)
        symbols = np.empty(self.start.size, object)
        for k, symbol in enumerate(casadi.vertsplit(self.x)):
            symbols[k] = symbol
        blocks = self.blocks(symbols)
        rows = [np.asarray(part, object) for part in case.rows(blocks, np)]
        self.rows, self.cost = _column(rows), casadi.SX(case.cost(blocks, np))
        self.lbx, self.ubx = (
            _spread(ends, blocks)
            for ends in zip(*(case.bounds or [FREE] * len(blocks)), strict=True)
        )
        if not case.kinds:
            self.residuals, self.rows = self.rows, casadi.SX(0, 1)
            self.cost, self.lbg, self.ubg = (
                casadi.sumsqr(self.residuals) / 2,
                np.zeros(0),
                np.zeros(0),
            )
            return
        self.lbg, self.ubg = (_spread(ends, rows) for ends in zip(*case.kinds, strict=True))
        if all(isinstance(kind, Loss) for kind in case.kinds):
            self._split_losses(np.concatenate([np.ravel(v) for v in case.rows(case.x0, np)]))

    def _split_losses(self, first):
        above, below = (casadi.SX.sym(name, first.size) for name in "pn")
        self.cost += casadi.dot(self.ubg, above) - casadi.dot(self.lbg, below)
        self.x, self.rows = casadi.vertcat(self.x, above, below), self.rows - above + below
        self.start = np.r_[self.start, np.maximum(first, 0), np.maximum(-first, 0)]
        self.lbx, self.ubx = (
            np.r_[self.lbx, 0 * first, 0 * first],
            np.r_[self.ubx, np.full(2 * first.size, np.inf)],
        )
        self.lbg = self.ubg = 0 * first

    def blocks(self, flat):
        parts = np.split(flat, np.cumsum([block.size for block in self.case.x0]))
        return tuple(
            part.reshape(block.shape) for part, block in zip(parts, self.case.x0, strict=False)
        )


def ipopt(model, strategy="monotone"):
    """With exact derivatives, and bounds that are not relaxed."""
    options = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0, "mu_strategy": strategy}
    statement = {"x": model.x, "f": model.cost, "g": model.rows}
    solver = casadi.nlpsol("peer", "ipopt", statement, {"print_time": False, "ipopt": options})
    limits = {name: casadi.DM(getattr(model, name)) for name in ("lbx", "ubx", "lbg", "ubg")}
    start = casadi.DM(model.start)
    return lambda: (
        model.blocks(solver(x0=start, **limits)["x"].full().ravel()),
        solver.stats()["iter_count"],
    )


def fatrop(model):
    """For a case whose blocks are states and controls, and whose rows each lie in one stage.

    fatrop wants both in the order of the stages, with each stage's dynamics first.
    """
    states, controls = model.case.x0
    (stages, width), inputs = states.shape, controls[0].size
    stage = np.r_[np.repeat(np.arange(stages), width), np.repeat(np.arange(stages - 1), inputs)]
    order = np.argsort(stage, kind="stable")
    pattern = casadi.DM(casadi.jacobian_sparsity(model.rows, model.x), 1).sparse().tocsr()
    first, last = (
        pick.reduceat(stage[pattern.indices], pattern.indptr[:-1])
        for pick in (np.minimum, np.maximum)
    )
    rows = np.lexsort((first == last, first))
    statement = {"x": model.x[order], "f": model.cost, "g": model.rows[rows]}
    options = {"structure_detection": "auto", "equality": (model.lbg == model.ubg)[rows].tolist()}
    options |= {"print_time": False, "fatrop": {"print_level": 0}}
    solver = casadi.nlpsol("peer", "fatrop", statement, options)
    limits = {"x0": model.start[order], "lbx": model.lbx[order], "ubx": model.ubx[order]}
    limits |= {"lbg": model.lbg[rows], "ubg": model.ubg[rows]}
    limits, back = {name: casadi.DM(value) for name, value in limits.items()}, np.argsort(order)
    return lambda: (
        model.blocks(solver(**limits)["x"].full().ravel()[back]),
        solver.stats()["iter_count"],
    )


def highs(model):
    """For a linear program, through SciPy."""
    parts = [casadi.gradient(model.cost, model.x), casadi.jacobian(model.rows, model.x), model.rows]
    cost, matrix, offset = casadi.Function("linear", [model.x], parts)(0 * model.start)
    offset, cost = offset.full().ravel(), cost.full().ravel()
    rows = LinearConstraint(matrix.sparse(), model.lbg - offset, model.ubg - offset)
    return lambda: (
        model.blocks(milp(cost, constraints=rows, bounds=Bounds(model.lbx, model.ubx)).x),
        None,
    )


def levenberg_marquardt(model):
    """Nielsen's rule, with CasADi's sparse Jacobian and SuperLU in its symmetric mode."""
    residuals = casadi.Function("residuals", [model.x], [model.residuals])
    slopes = casadi.Function("jacobian", [model.x], [casadi.jacobian(model.residuals, model.x)])
    rows, starts = (np.array(part) for part in slopes.sparsity_out(0).get_ccs()[::-1])
    symmetric = {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0,
        "options": {"SymmetricMode": True},
    }

    def evaluate(function, x, size):
        """Through a buffer, as converting CasADi's own matrices would take most of the time."""
        (buffer, run), result = function.buffer(), np.empty(size)
        buffer.set_arg(0, memoryview(x))
        buffer.set_res(0, memoryview(result))
        run()
        return result

    def solve():
        x, damping, growth, count = model.start, 1e-6, 2, model.residuals.numel()
        r = evaluate(residuals, x, count)
        for steps in range(300):  # noqa: B007
            J = sparse.csc_array((evaluate(slopes, x, len(rows)), rows, starts), (count, x.size))
            H, gradient = (J.T @ J).tocsc(), J.T @ r
            move = -splu(H + sparse.diags_array(damping * H.diagonal()), **symmetric).solve(
                gradient
            )
            predicted = -gradient @ move - move @ (H @ move) / 2
            if predicted < 1e-10 * (r @ r):
                break
            trial = evaluate(residuals, x + move, count)
            gain = (r @ r - trial @ trial) / 2 / predicted
            if gain > 0:
                x, r, damping, growth = (
                    x + move,
                    trial,
                    damping * max(0.1, 1 - (2 * gain - 1) ** 3),
                    2,
                )
            else:
                damping, growth = damping * growth, 2 * growth
        return model.blocks(x), steps

    return solve
