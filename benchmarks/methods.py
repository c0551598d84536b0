"""Every method on the CUTEst problems with bounds alone, beside SciPy's counterpart.

python benchmarks/methods.py [METHOD ...] [--largest N] [--only NAME ...]
"""

import argparse
from collections import defaultdict

import jax
import numpy as np
import peers
import problems

import karush

COUNTERPARTS = {
    "bfgs": "BFGS",
    "dfp": "BFGS",
    "quanew": "BFGS",
    "dogleg": "BFGS",
    "newton": "trust-exact",
    "newrap": "trust-exact",
    "trust-region": "trust-exact",
    "ridge": "trust-exact",
    "lbfgsb": "L-BFGS-B",
    "cg": "CG",
    "nelder-mead": "Nelder-Mead",
    "steepest": None,
}
TAKES_BOUNDS = ("L-BFGS-B", "Nelder-Mead")
# The Hessian of a longer switch is slower to compile than another solver.
SHARING = 10


def solve_all(method, chosen):
    """Problems of one shape share a program, which picks the objective by index, because compiling is the main cost."""
    groups = defaultdict(list)
    for problem in chosen:
        groups[problem.x0.size, problem.bounded].append(problem)
    chunks = [group[start : start + SHARING] for group in groups.values() for start in range(0, len(group), SHARING)]
    for group in chunks:
        bounded = group[0].bounded

        @jax.jit
        def solve(index, x0, lower, upper, group=group, bounded=bounded):
            fun = lambda x: jax.lax.switch(index, [problem.fun for problem in group], x)
            result = karush.minimize(fun, x0, method=method, **(dict(lower=lower, upper=upper) if bounded else {}))
            return result.x, result.status, result.evaluations

        for index, problem in enumerate(group):
            yield problem, *solve(index, problem.x0, problem.lower, problem.upper)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=list(COUNTERPARTS))
    parser.add_argument("--largest", type=int, default=100, help="the most variables")
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--alone", action="store_true", help="leave SciPy out")
    options = parser.parse_args()
    chosen = [problems.load(row) for row in problems.listed("box", options.largest, options.only)]
    theirs = {}
    for method in options.methods:
        solved, false, evaluations = set(), [], []
        for problem, x, status, count in solve_all(method, chosen):
            miss, name = problem.miss(x), karush.Status(int(status)).name
            evaluations.append(int(count))
            if miss <= 1:
                solved.add(problem.name)
            if miss > 1 or name != "CONVERGED":
                print(
                    f"  {method} on {problem.name}: {name} after {count} evaluations, miss {miss:.1g}",
                    flush=True,
                )
            if name == "CONVERGED" and miss > problems.FALSE_SUCCESS:
                false.append(problem.name)
        print(
            f"{method}: {len(solved)} of {len(chosen)} solved, false successes {false}, "
            f"median evaluations {np.median(evaluations):.0f}"
        )
        peer = COUNTERPARTS.get(method)
        if peer and not options.alone:
            if peer not in theirs:
                taken = [problem for problem in chosen if peer in TAKES_BOUNDS or not problem.bounded]
                answers = {problem.name: (problem, peers.scipy(problem, peer)(problem.x0)) for problem in taken}
                theirs[peer] = {
                    name: (problem.miss(answer.x), answer.success) for name, (problem, answer) in answers.items()
                }
            misses = theirs[peer]
            print(
                f"  on the {len(misses)} that SciPy's {peer} takes: {len(solved & misses.keys())} against its "
                f"{sum(miss <= 1 for miss, _ in misses.values())}, with "
                f"{sum(claim and miss > problems.FALSE_SUCCESS for miss, claim in misses.values())} false successes",
                flush=True,
            )


if __name__ == "__main__":
    main()
