"""The paper's three Gaussians at their full size."""

from demos import gaussians

from .timing import print_table


def main(quick: bool = False) -> None:
    rows = []
    for case in ("isotropic", "diagonal", "full")[: 1 if quick else None]:
        run = gaussians.run(case, cells=20 if quick else 200)
        report = run.stepper.report
        drift = abs(report.budget.imbalance / report.mass)
        rows.append([case, run.steps, run.seconds, run.error, report.minimum, drift])
    header = ["tensor", "steps", "seconds", "relative L2 error", "minimum", "mass error"]
    print_table("The paper's Gaussians", header, rows)
