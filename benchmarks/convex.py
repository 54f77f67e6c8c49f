"""General convex solvers as peers, each at the loosest tolerance that reaches the accuracy asked."""

import warnings

import cvxpy as cp

from benchmarks.harness import timed

LADDER = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
OSQP_SECONDS = 20.0


def _options(solver, tol):
    if solver == "PIQP":
        names = ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel")
        return dict.fromkeys(names, tol) | {"compute_timings": True}
    if solver == "OSQP":
        return {"eps_abs": tol, "eps_rel": tol, "polishing": False, "time_limit": OSQP_SECONDS}
    names = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
    settings = dict.fromkeys(names, tol)
    return {"ipm_settings": settings} if solver == "MOREAU" else settings


def peer_time(problem, solver, error, accuracy):
    """The solver's own seconds (without cvxpy's) and `error()` after its solve; `None` if it fails."""
    for tol in LADDER:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                problem.solve(solver, warm_start=False, **_options(solver, tol))
            except cp.SolverError:
                return None
        seconds, reached = problem.solver_stats.solve_time, error()
        if reached <= accuracy or (solver == "OSQP" and seconds >= OSQP_SECONDS):
            return seconds, reached
    return None


def our_time(solve, error, accuracy):
    """The same search for `solve(tol)`: its `Timing`, and `error(solution)`."""
    tol = next(t for t in LADDER if error(solve(t)) <= accuracy)
    timing = timed(lambda: solve(tol))
    return timing, error(timing.result)
