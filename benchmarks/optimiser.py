"""How often the pseudo-panel optimiser reaches the best objective of a 50-start SciPy search, and J's size."""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import optimize

import jaxpanel as jp
from benchmarks.baselines import pseudo
from benchmarks.baselines.pseudo import S, T
from benchmarks.cases import cell_arrays
from benchmarks.timing import compile_everything, show
from jaxpanel.papers.paper import published
from jaxpanel.runtime.limits import cores

STARTS, SPREADS = 50, (0.1, 0.5, 1.0, 2.0)
METHODS = {"profile": "method=profile", "two_step": "method=two_step", "two_step, 1 start": "method=two_step:starts=1"}


def scipy_profile(counts: np.ndarray, means: np.ndarray, cov: np.ndarray, L: int) -> float:
    """Over theta, F and Lambda together, from random factors."""
    root, (y, *x), rng = np.sqrt(counts[0]), means[0], np.random.default_rng(0)
    jacobian, cohort, period = np.zeros((S, T, 2 + (S + T) * L)), np.arange(S)[:, None, None], np.arange(T)[:, None]
    jacobian[..., :2] = -np.stack(x, -1) * root[..., None]

    def residuals(point: np.ndarray) -> np.ndarray:
        factors, loadings = point[2 : 2 + T * L].reshape(T, L), point[2 + T * L :].reshape(S, L)
        return (root * (y - point[0] * x[0] - point[1] * x[1] - loadings @ factors.T)).ravel()

    def slopes(point: np.ndarray) -> np.ndarray:
        jacobian[cohort, period, 2 + period * L + np.arange(L)] = -root[..., None] * point[2 + T * L :].reshape(S, 1, L)
        jacobian[cohort, period, 2 + (T + cohort) * L + np.arange(L)] = -root[..., None] * point[2 : 2 + T * L].reshape(
            T, L
        )
        return jacobian.reshape(S * T, -1)

    found = []
    for _ in range(STARTS):
        theta, factors = pseudo.linear_start(counts, means)[0] + 0.3 * rng.normal(size=2), rng.normal(size=(T, L))
        loadings = np.linalg.lstsq(factors, (y - theta[0] * x[0] - theta[1] * x[1]).T)[0].T
        start = np.r_[theta, factors.ravel(), loadings.ravel()]
        found.append(optimize.least_squares(residuals, start, slopes, method="lm", ftol=1e-10, max_nfev=200))
    best = min(found, key=lambda result: result.cost)
    loads = np.r_[1, -best.x[:2]]
    return 2 * best.cost / (loads @ cov[0] @ loads)


def scipy_two_step(counts: np.ndarray, means: np.ndarray, cov: np.ndarray, L: int) -> float:
    """Each step from the paper's start and from random slopes."""
    rng, root = np.random.default_rng(0), None
    for _ in range(2):
        thetas = (
            pseudo.linear_start(counts, means)
            + rng.normal(size=(STARTS, 1, 2)) * (np.arange(STARTS) > 0)[:, None, None]
        )
        points = [pseudo.search_scipy(pseudo.with_phi(theta, means, L), means, root)[0] for theta in thetas]
        values = [np.sum(pseudo.columns(point, means, root)[..., -1] ** 2) for point in points]
        root = pseudo.whitening(points[int(np.argmin(values))], counts, cov, L)
    return min(values)


def search(arrays: tuple[np.ndarray, ...], L: int) -> tuple[float, float]:
    return scipy_profile(*arrays, L), scipy_two_step(*arrays, L)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=500, help="for each number of factors, spread over sigma_f")
    each = parser.parse_args().reps // len(SPREADS)
    warnings.simplefilter("ignore")
    papers, reached, sizes = published("juodis"), [], []
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as pool:
        for L, table in ((1, "3"), (2, "13")):
            estimators = {label: f"pseudo-factor:factors={L}:{options}" for label, options in METHODS.items()}
            study = jp.simulate("juodis", estimators, {"factors": L, "dgp": L, "sigma_f": SPREADS}, 4000)
            data = [cell_arrays(study.data(rep, sigma_f=spread)[0]) for spread in SPREADS for rep in range(each)]
            best = np.array(list(pool.map(search, data, [L] * len(data), chunksize=5)))
            draws = study.draws().query("parameter == 'z' and rep < @each")
            shares = []
            for label, theirs in zip(METHODS, best.T[[0, 1, 1]], strict=True):
                ours = draws[draws["estimator"] == label]
                excess = ours["j"].to_numpy() / theirs - 1
                # The second step's J can be lower only because the first step went wrong, so it must be equal.
                shares.append(
                    f"{np.mean(~ours['failed'] & (excess < 1e-6 if label == 'profile' else np.abs(excess) < 1e-4)):.1%}"
                )
            reached.append([L, len(data), *shares])
            rates = study.summary().query("statistic == 'j_rejection'").set_index(["sigma_f", "estimator"])["value"]
            cell = "n == '150' and rho == '0' and sigma2_mu == '0.3' and statistic == 'j_reject'"
            theirs = papers[(papers["estimator"] == f"GMMn{L}") & (papers["table"] == table)].query(cell)["published"]
            sizes += [
                [L, spread, *(f"{rates[spread, label]:.3f}" for label in METHODS), size]
                for spread, size in zip(SPREADS, theirs, strict=True)
            ]
    show(
        f"Share of replications at the best objective of {STARTS} SciPy starts",
        ["factors", "replications", *METHODS],
        reached,
    )
    show("Size of the 5% J test, 4,000 replications", ["factors", "sigma_f", *METHODS, "published"], sizes)


if __name__ == "__main__":
    compile_everything()
    main()
