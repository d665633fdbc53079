"""The estimator's predictions of drug-target interactions."""

import numpy as np

import iadmmn_jax as ia
from benchmarks.cases import can_run
from benchmarks.cases.factorizations import drug_target
from benchmarks.tools.timing import report
from iadmmn_jax.lmf.selection._metrics import precision_and_auc

# The average precision of NRLMF (Liu and others, 2016); docs/benchmarks.md says how it was found.
NRLMF = {"nr": 0.734, "gpcr": 0.712}


def _as_zeros(Y, similarities, repeats):
    """Average precision when held-out pairs are trained on as zeros, as NRLMF does."""
    rng, ones, scores = np.random.default_rng(0), Y.to_numpy() == 1, []
    for _ in range(repeats):
        folds = rng.permutation(Y.size).reshape(Y.shape) % 10
        for held in (folds == fold for fold in range(10)):
            predicted = ia.LogisticMF().fit(Y * ~held, None, *similarities).predict_proba()
            scores.append(precision_and_auc(predicted[held & ones], [predicted[held & ~ones]])[0])
    return float(np.nanmean(scores))


def run_drug_target(out, quick):
    rows = []
    for name in NRLMF if can_run("nr and gpcr") and not quick else ():
        Y, both = drug_target(name), [drug_target(name, f"simmat_{side}") for side in ("dg", "dc")]
        for over, given in (("pairs", both), ("pairs", []), ("rows", both), ("columns", both)):
            best = ia.LogisticMF().evaluate(Y, None, *given, over=over, repeats=5).iloc[0]
            row = {"set": name, "held out": over, "similarities": "yes" if given else "no"}
            rows.append(row | {"AP": best.average_precision, "AUC": best.auc, "NDCG@10": best.ndcg})
            if over == "pairs" and given:
                rows.append(row | {"held out": "pairs, as zeros", "AP": _as_zeros(Y, both, 5)})
                rows[-1] |= {"NRLMF AP": NRLMF[name]}
    report(out, "drug_target", rows)
