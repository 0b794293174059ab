"""From a finished method to a `Result`, and a warning where one is owed."""

from .._methods.base import Findings, Method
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


def report(method: Method, status: Status) -> Result:
    system, findings = method.system, method.findings()
    residual = system.restore_residual(method.residual)
    message = (
        f"{method.name} {_OUTCOMES[status]} in iteration {method.iterations}, with residual norm "
        f"{residual:.3g} against a tolerance of {system.restore_residual(system.tolerance):.3g}."
        f"{_remarks(findings, status)}{_advice(method, findings, status)}"
    )
    ran_out = status is Status.ITERATION_LIMIT and system.maxiter is None
    if ran_out or status in (Status.STALLED, Status.BREAKDOWN):
        warn(message, ConvergenceWarning)
    return Result(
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
    )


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
    if status in SUCCESSES or (status is Status.STOPPED and not method.system.bounds):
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
    if method.name in ("lsqr", "factored"):
        return (
            " Rounding keeps the tolerance out of reach: raise rtol, or work in double precision."
            if status is Status.STALLED
            else " A is probably ill-conditioned: raise maxiter, scale its columns, or add damp."
        )
    system = method.system
    if system.damp:
        return (
            " A damped system always has a solution, but small damping makes sweeps slow: raise "
            "damp, maxiter or rtol" + ("." if system.bounds else ", or use ko_linop.solve.")
        )
    if system.bounds:
        return (
            " x is within the bounds. But if no such x solves the system, as with noisy b, it is "
            "only the last clipped iterate and not the bounded least-squares solution. For a true "
            "minimiser add damp, or use scipy.optimize.lsq_linear."
        )
    cause = (
        " The system is probably inconsistent (noisy b) or too ill-conditioned for this method and"
        " tolerance. For the least-squares solution use ko_linop.solve or ko_linop.lsqr."
    )
    return (
        cause if status is Status.STALLED else f" Raise the cap if the residual is falling.{cause}"
    )
