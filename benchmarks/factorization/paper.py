"""The paper's table and figure."""

import warnings
from functools import partial

import numpy as np

import iadmmn_jax as ia
from benchmarks.cases.factorizations import paper_start, uniform
from benchmarks.tools import peers
from benchmarks.tools.timing import in_turns, report

SIZES = {(200, 200): 10.0, (200, 1000): 25.0, (1000, 200): 25.0}  # and the seconds for a run
PRINTED = {  # Hien and Papadimitriou's means
    "iADMMn (0.1)": (1106, 4807, 4846),
    "ADMMn (0.1)": (1469, 10350, 10520),
    "iADMMn (0.5)": (1108, 4813, 4864),
    "ADMMn (0.5)": (1477, 10200, 10470),
    "iADMMn (1)": (1107, 4800, 4855),
    "ADMMn (1)": (1476, 10130, 10420),
    "GD": (1144, 6491, 6725),
}
POINTS = 8


def _solver(name, reg):
    """`(Y, x0, steps) -> (x, objective)`."""
    if name == "GD":

        def descend(Y, x, steps):
            data = Y.astype(np.float32), 1.0, reg
            x = peers.compiled(peers.gradient_descent, record=False)(x, data, steps)[0]
            return x, peers.compiled(peers.objective)(x, data)

        return descend
    method = ia.Adaptive()
    if name != "Adaptive":
        tau = float(name.split("(")[1][:-1])
        method = ia.IADMMn(beta=1.0, tau1=tau, tau2=tau, inertia=name.startswith("i"))

    def solve(Y, x, steps):
        tol = None if name == "Adaptive" else 0
        result = ia.solve(
            ia.problems.logistic_mf(Y, 1.0, reg), x, method=method, tol=tol, max_steps=steps
        )
        return result, result.objective

    return solve


def _steps_between_points(size, rank, reg, budget):
    """The clock is kept by counting steps. The six ADMM variants take the same step, and so share
    one count: timed apart, the machine's drift would decide their order.
    """
    Y, x, names = uniform(*size, 0), paper_start(size, rank, 0), ("iADMMn (1)", "GD", "Adaptive")
    times = in_turns(*(partial(_solver(name, reg), Y, x, n) for name in names for n in (0, 50)))
    each = np.maximum(np.diff(np.reshape(times, (3, 2))).ravel() / 50, 1e-6)
    admm, *others = (max(1, round(budget / POINTS / seconds)) for seconds in each)
    return dict.fromkeys(PRINTED, admm) | dict(zip(names[1:], others, strict=True))


def _curves(solver, size, rank, steps, data_sets, starts):
    """The objective at POINTS + 1 times, in each trial."""
    curves = []
    for data_set, start in np.ndindex(data_sets, starts):
        Y, x, curve = (
            uniform(*size, data_set),
            paper_start(size, rank, starts * data_set + start),
            [],
        )
        for count in (0, *[steps] * POINTS):
            x, value = solver(Y, x, count)
            curve.append(float(value))
        curves.append(curve)
    return np.array(curves)


def run(out, quick, fraction=0.03, reg=0.125, trials=5):
    from matplotlib.figure import Figure

    sizes, rank, trials = ({(30, 30): 1.0}, 5, 1) if quick else (SIZES, 100, trials)
    figure = Figure(figsize=(4 * len(sizes), 3.8), layout="constrained")
    grid = figure.subplots(1, len(sizes), squeeze=False)[0]
    rows, steps = {name: {"method": name} for name in (*PRINTED, "Adaptive")}, {}
    with warnings.catch_warnings(action="ignore"):  # beta = 1 is on the proof's boundary
        counts = {
            size: _steps_between_points(size, rank, reg, fraction * sizes[size]) for size in sizes
        }
    print(counts, flush=True)
    for column, (axes, (size, budget)) in enumerate(zip(grid, sizes.items(), strict=True)):
        label = f"{size[0]}x{size[1]}"
        for name, row in rows.items():
            count = counts[size][name]
            with warnings.catch_warnings(action="ignore"):
                curves = _curves(_solver(name, reg), size, rank, count, trials, trials)
            steps[f"{name}, {label}"] = count * POINTS
            row[label] = f"{curves[:, -1].mean():.0f} ± {curves[:, -1].std():.0f}"
            row[f"printed, {label}"] = PRINTED[name][column] if name in PRINTED else None
            times = np.linspace(0, fraction * budget, POINTS + 1)
            axes.semilogy(times, curves.mean(0), "--" if name[1] == "D" else "-", label=name)
        axes.set(title=label, xlabel="seconds", ylabel="mean objective")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=8)
    figure.savefig(out / "paper.png", dpi=75)
    report(
        out, "paper", list(rows.values()), fraction=fraction, reg=reg, trials=trials**2, steps=steps
    )
