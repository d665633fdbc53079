"""Count a suite's verdicts."""


def tally(rows, *peers):
    claimed = [row for row in rows if row["status"] == "CONVERGED"]
    return {
        "problems": len(rows),
        "solved and converged": sum(row["solved"] for row in claimed),
        "false claims": sum(not row["solved"] for row in claimed),
        **{f"solved by {peer}": sum(row[f"{peer} solved"] for row in rows) for peer in peers},
    }
