"""Constrained CUTEst problems, from the package sif2jax, beside SciPy's SLSQP and IPOPT."""

import warnings

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import Bounds, minimize
from threadpoolctl import threadpool_limits

import iadmmn_jax as ia
from benchmarks.tools.timing import once, report, warm_seconds
from benchmarks.verdicts.cutest import load
from benchmarks.verdicts.tally import tally

HOCK_SCHITTKOWSKI = """
    6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 26 27 28 29 30 31 32 33 34 35 36 37 39 40
    41 42 43 44 46 47 48 49 50 51 52 53 56 60 61 62 63 64 65 66 71 72 73 74 77 78 79 80 81 83 93 100
    104 106 111 112 113 114 117 119
"""
OTHERS = """
    alsotame bt1 bt2 bt4 bt6 bt7 bt11 byrdsphr cantilvr cb2 chaconn1 demymalo dipigri gigomez2
    kiwcresc lootsma madsen makela2 maratos minmaxrb polak1 polak4 simpllpa zecevic3
"""
NAMES = [*(f"hs{number}" for number in HOCK_SCHITTKOWSKI.split()), *OTHERS.split()]
# sif2jax states these minimax problems' inequalities as <= 0; read as >= 0, they are unbounded.
REVERSED = {"chaconn1", "demymalo", "kiwcresc", "makela2", "polak1", "polak4"}
VIOLATION, SHARE = 1e-6, 1e-6  # the most, for a solved problem; the share is of 1 + |objective|


class Program:
    """min cost(x) with equalities(x) = 0, inequalities(x) >= 0 and bounds, for all the solvers."""

    def __init__(self, cost, constraints, bounds, x0):
        self.cost, self.x0 = cost, np.asarray(x0, float)
        self.rows = lambda x, *args: tuple(
            ravel_pytree(part)[0].astype(x.dtype) for part in constraints(x, *args)
        )
        everywhere = np.full(self.x0.size, np.inf)
        self.bounds = bounds and tuple(map(np.asarray, bounds))
        self.lower, self.upper = self.bounds or (-everywhere, everywhere)
        self.values = jax.jit(lambda x, *args: (cost(x, *args), *self.rows(x, *args)))
        self.slopes = jax.jit(jax.jacfwd(self.values))

    def problem(self, *args):
        return ia.Problem(
            F=lambda x, args: self.cost(x, *args),
            h=lambda x, args: self.rows(x, *args),
            g=(ia.prox.equal_to(0.0), ia.prox.nonnegative()),
            f=self.bounds and ia.prox.box(*self.bounds),
            args=args,
        )

    def judge(self, x, *args):
        """The cost, and the largest violation."""
        x = np.asarray(x)
        cost, equal, above = map(np.asarray, self.values(x, *args))
        excess = np.concatenate([np.abs(equal), -above, self.lower - x, x - self.upper, [0]])
        return float(cost), float(excess.max())

    def slsqp(self, x, *args, ftol=1e-12):
        values, slopes = _once(self.values, args), _once(self.slopes, args)
        constraints = [
            {"type": kind, "fun": lambda x, k=k: values(x)[k], "jac": lambda x, k=k: slopes(x)[k]}
            for k, kind in ((1, "eq"), (2, "ineq"))
            if values(x)[k].size
        ]
        return minimize(
            lambda x: values(x)[0],
            x,
            jac=lambda x: slopes(x)[0],
            method="SLSQP",
            bounds=self.bounds and Bounds(*self.bounds),
            constraints=constraints,
            options={"ftol": ftol, "maxiter": 1000},
        ).x

    def ipopt(self, x):
        """With exact first and second derivatives from JAX."""
        n, (_, equal, above) = x.size, self.values(x)
        m = equal.size + above.size

        def rows(x):
            return jnp.concatenate(self.rows(x))

        def hessian(x, _, weight, multipliers):
            return jax.hessian(lambda x: weight[0] * self.cost(x) + multipliers @ rows(x))(x)

        dense = casadi.Sparsity.dense
        functions = [
            _Callback(lambda x, _: (self.cost(x), rows(x)), [n, 0], [dense(1), dense(m)]),
            _Callback(lambda x, _: jax.value_and_grad(self.cost)(x), [n, 0], [dense(1), dense(n)]),
            _Callback(lambda x, _: (rows(x), jax.jacfwd(rows)(x)), [n, 0], [dense(m), dense(m, n)]),
            _Callback(
                lambda *inputs: (hessian(*inputs)[np.tril_indices(n)],),
                [n, 0, 1, m],
                [casadi.Sparsity.upper(n)],
            ),
        ]
        options = dict(zip(("grad_f", "jac_g", "hess_lag"), functions[1:], strict=True))
        options |= {"ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0}}
        options |= {"print_time": False, "calc_lam_p": False, "no_nlp_grad": True}
        symbol = casadi.MX.sym("x", n)
        cost, constraints = functions[0](symbol, casadi.MX(0, 1))
        solver = casadi.nlpsol("peer", "ipopt", {"x": symbol, "f": cost, "g": constraints}, options)
        upper = np.r_[np.zeros(equal.size), np.full(above.size, np.inf)]
        return np.ravel(solver(x0=x, lbx=self.lower, ubx=self.upper, lbg=0, ubg=upper)["x"])


def _once(function, args):
    """SLSQP asks for the cost and the constraints in turn; evaluate them together."""
    last = {}

    def call(x):
        if (key := x.tobytes()) not in last:
            last.clear()
            last[key] = [np.array(part) for part in function(x, *args)]
        return last[key]

    return call


class _Callback(casadi.Callback):
    def __init__(self, function, inputs, outputs):
        super().__init__()
        self.function, self.inputs, self.outputs = jax.jit(function), inputs, outputs
        self.construct("from_jax", {})

    def get_n_in(self):
        return len(self.inputs)

    def get_n_out(self):
        return len(self.outputs)

    def get_sparsity_in(self, k):
        return casadi.Sparsity.dense(self.inputs[k], 1)

    def get_sparsity_out(self, k):
        return self.outputs[k]

    def eval(self, inputs):
        results = self.function(*(np.ravel(value.full()) for value in inputs))
        pairs = zip(self.outputs, results, strict=True)
        return [casadi.DM(shape, np.ravel(result, order="F")) for shape, result in pairs]


def program_of(name):
    source = load(f"_constrained_minimisation.{name}")

    def constraints(x):
        equal, above = source.constraint(x)
        return equal, -above if name in REVERSED else above

    return Program(
        lambda x: source.objective(x, source.args), constraints, source.bounds, source.y0
    )


def _row(name):
    program = program_of(name)

    def is_solved(x, other):
        """Feasible, and not improved by another solver that goes on from it."""
        (cost, violation), (after, its_violation) = program.judge(x), program.judge(other(x))
        gain = cost - after if its_violation <= VIOLATION else 0
        return bool(violation <= VIOLATION and not gain > SHARE * (1 + abs(cost)))

    def solve(x):
        return ia.solve(program.problem(), x)

    ours = solve(program.x0)
    cost, violation = program.judge(ours.x)
    row = {"problem": name, "status": ia.Status(int(ours.status)).name, "steps": int(ours.steps)}
    row |= {"objective": cost, "violation": violation}
    row["solved"] = is_solved(np.asarray(ours.x), program.slsqp)
    for peer, run_peer in {"SLSQP": program.slsqp, "IPOPT": program.ipopt}.items():
        x = run_peer(program.x0)
        row[f"{peer} objective"] = program.judge(x)[0]
        row[f"{peer} solved"] = is_solved(x, lambda x: solve(x).x)
    return row


def run(out, quick):
    rows = []
    with jax.enable_x64(), threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for name in ["hs71"] if quick else NAMES:
            rows.append(_row(name))
            print(rows[-1], flush=True)
            jax.clear_caches()
    summary = tally(rows, "SLSQP", "IPOPT")
    report(out, "constrained", [summary], problems=rows)


def parking(horizon=8, dt=0.4):
    """Steer a unicycle to the origin around a disc, with bounded speed and turning."""

    def path(controls, state):
        speed, turning = controls.reshape(2, horizon)
        heading = state[2] + dt * jnp.cumsum(turning)
        moves = dt * speed * jnp.stack([jnp.cos(heading), jnp.sin(heading)])
        return state[:2, None] + jnp.cumsum(moves, 1)

    def constraints(controls, state):
        places = path(controls, state)
        return places[:, -1], (places[0] + 1.5) ** 2 + places[1] ** 2 - 0.25

    limit = np.full(2 * horizon, 1.5)
    x0 = np.r_[np.ones(horizon), np.zeros(horizon)]
    return Program(lambda controls, _: controls @ controls, constraints, (-limit, limit), x0)


def run_trajectories(out, quick):
    """The peers' loops are timed on the first 200 states, and scaled up."""
    rng, count = np.random.default_rng(0), 4 if quick else 1000
    states = rng.uniform([-3.5, 0.2, -0.5], [-2.5, 1, 0.5], (count, 3))
    with jax.enable_x64(), warnings.catch_warnings(action="ignore"):
        program = parking()
        batch = jax.jit(jax.vmap(lambda state: ia.solve(program.problem(state), program.x0)))
        ours, solutions = warm_seconds(lambda: batch(states)), batch(states)
        costs = np.array([program.judge(x, s) for x, s in zip(solutions.x, states, strict=True)])
        peers = {
            "SLSQP": lambda state: program.slsqp(program.x0, state, ftol=1e-7),
            "IPOPT": _parking_by_ipopt(program),
        }
        rows = []
        for name, peer in peers.items():
            sample, points = states[:200], []
            peer(sample[0])
            with threadpool_limits(1):
                took = once(lambda: points.extend(map(peer, sample))) * count / len(sample)  # noqa: B023
            theirs = np.array([program.judge(x, s)[0] for x, s in zip(points, sample, strict=True)])
            row = {"peer": name, "ours, s": ours, "peer, s": took, "peer / ours": took / ours}
            row["converged"] = float(np.mean(solutions.converged & (costs[:, 1] < VIOLATION)))
            row["no worse"] = float(np.mean(costs[: len(sample), 0] < theirs * (1 + 1e-5)))
            rows.append(row)
    report(out, "trajectories", rows, steps=np.percentile(solutions.steps, [50, 100]).tolist())


def _parking_by_ipopt(program, horizon=8, dt=0.4):
    controls, state = casadi.SX.sym("u", 2 * horizon), casadi.SX.sym("s", 3)
    heading = state[2] + dt * casadi.cumsum(controls[horizon:])
    east = state[0] + dt * casadi.cumsum(controls[:horizon] * casadi.cos(heading))
    north = state[1] + dt * casadi.cumsum(controls[:horizon] * casadi.sin(heading))
    rows = casadi.vertcat(east[-1], north[-1], (east + 1.5) ** 2 + north**2 - 0.25)
    statement = {"x": controls, "p": state, "f": casadi.sumsqr(controls), "g": rows}
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol("peer", "ipopt", statement, options)
    limits = {"lbx": program.lower, "ubx": program.upper, "lbg": 0}
    upper = np.r_[0, 0, np.full(horizon, np.inf)]
    return lambda state: np.ravel(solver(x0=program.x0, p=state, ubg=upper, **limits)["x"])
