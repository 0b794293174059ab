"""From a finished method to a `Result`, and a warning where one is owed."""

import numpy as np

from .._methods.base import Doubt, Findings, Method
from .._result import SUCCESSES, ConvergenceWarning, Result, Status
from .._warn import warn

_OUTCOMES = {
    Status.CONVERGED: "met the tolerance",
    Status.LEAST_SQUARES: "found a least-squares solution",
    Status.ESTIMATED: "met the tolerance on a random sample of the rows",
    Status.ITERATION_LIMIT: "reached the cap on iterations",
    Status.STEP_LIMIT: "reached max_steps",
    Status.STOPPED: "was stopped by the callback",
    Status.STALLED: "stalled",
    Status.BREAKDOWN: "broke down",
}


_DOUBTS = {
    Doubt.NONE: "",
    Doubt.LONE_ROW: (
        " Some unknown has only one row, which had looked wrong. x fits that row, but no other can "
        "determine whether it is sound."
    ),
    Doubt.UNDETERMINED: (
        " The rows that were kept do not determine x: some unknown, or combination of unknowns, is "
        "only in rows that were left out. Raise quantile, or add rows."
    ),
    Doubt.TOO_MANY: (
        " Too many rows are wrong: fewer than quantile promises agree with x. Lower quantile."
    ),
}


def describe(method: Method, status: Status) -> tuple[Result, bool]:
    """The result, and whether its message is owed as a warning."""
    system, findings = method.system, method.findings()
    residual = system.restore_residual(method.residual)
    advice = _DOUBTS[findings.doubt] or _advice(method, findings, status)
    message = (
        f"{method.name} {_OUTCOMES[status]} in iteration {method.iterations}, with residual norm "
        f"{residual:.3g} against a tolerance of {system.restore_residual(system.tolerance):.3g}."
        f"{_remarks(findings, status)}{advice}"
    )
    outliers = findings.outliers
    if outliers is not None and system.unscaled_rows.data_space.split:
        outliers = np.unique(outliers // 2)
    result = Result(
        x=system.restore_x(method.solution()),
        status=status,
        converged=status in SUCCESSES,
        message=message,
        method=method.name,
        iterations=method.iterations,
        steps=method.steps,
        residual_norm=residual,
        rank=findings.rank,
        condition=findings.condition,
        outliers=outliers,
    )
    ran_out = status is Status.ITERATION_LIMIT and system.maxiter is None
    return result, ran_out or status in (Status.STALLED, Status.BREAKDOWN) or bool(findings.doubt)


def report(method: Method, status: Status) -> Result:
    result, is_owed = describe(method, status)
    if is_owed:
        warn(result.message, ConvergenceWarning)
    return result


def _remarks(findings: Findings, status: Status) -> str:
    text = ""
    if status is Status.LEAST_SQUARES:
        how = "computed with a factor" if findings.computed else "estimated"
        verdict = "as small as rounding allows" if findings.at_floor else "within rtol"
        text += f" The error in the fit was {how}, and is {verdict}."
    if findings.noisy:
        text += (
            f" A is ill-conditioned: its condition number is about {findings.condition:.0e} with "
            "unit columns, so noise in b will dominate x. Consider damp."
        )
    if findings.unresolved:
        text += (
            " A has hundreds of nearly null directions or more, so the problem is ill-posed and x "
            "need not be the minimiser nearest x0. It needs damp."
        )
    return text


def _advice(method: Method, findings: Findings, status: Status) -> str:
    if status in SUCCESSES or (
        status is Status.STOPPED and (not method.system.bounds or method.name == "bounded")
    ):
        return ""
    if status is Status.BREAKDOWN:
        return " The solution or the iteration is out of the floating-point range: rescale A or b."
    if findings.unresolved:
        return ""
    if findings.ill_posed:
        return (
            " x kept growing while the fit hardly improved, so the problem is ill-posed and the "
            "iteration was fitting noise. It needs damp. To go on regardless, set maxiter."
        )
    if method.name in ("lsqr", "factored", "bounded"):
        return (
            " Rounding keeps the tolerance out of reach: raise rtol, or work in double precision."
            if status is Status.STALLED
            else " A is probably ill-conditioned: raise maxiter, scale its columns, or add damp."
        )
    system = method.system
    if findings.outliers is not None:
        return (
            " Either too many rows are wrong for this quantile, or the sound ones are noisy too. "
            "Lower quantile, or for noisy data use ko_linop.solve."
        )
    if system.damp:
        return (
            " A damped system always has a solution, but small damping makes sweeps slow: raise "
            "damp, maxiter or rtol" + ", or use ko_linop.solve."
        )
    if system.bounds:
        return (
            " x is within the bounds. But if no such x solves the system, as with noisy b, it is "
            "only the last clipped iterate and not the bounded least-squares solution. For a true "
            "minimiser use ko_linop.solve with no option that asks for sweeps."
        )
    cause = (
        " The system is probably inconsistent (noisy b) or too ill-conditioned for this method and"
        " tolerance. For the least-squares solution use ko_linop.solve or ko_linop.lsqr."
    )
    return (
        cause if status is Status.STALLED else f" Raise the cap if the residual is falling.{cause}"
    )
