"""The factor sampler, on the paper's simulation and at its scale."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import spatialbayes as sb
from spatialbayes.models.spatial_factors import fit

from .common import header, row, seconds_and_gigabytes


def _one_simulation(seed, project):
    warnings.simplefilter("ignore")
    fit._TRACED_LOCATIONS = 250  # an eighth of them, where the tool keeps 40
    adata = sb.datasets.simulate_factors(rng=seed)
    sb.tl.spatial_factors(
        adata, preset="published", ranges=[1 / 4, 1 / 6], covariates="x", project=project,
        n_warmup=5000, n_draws=15_000, n_jobs=1,
    )  # fmt: skip
    result, truth = adata.uns["spatial_factors"], adata.obsm["true_factors"]
    truth, fitted = (f - f.mean(axis=0) for f in (truth, adata.obsm["X_spatial_factors"]))
    truth = np.linalg.qr(truth)[0] if project else truth / np.linalg.norm(truth, axis=0)
    cosines = np.abs((truth * fitted).sum(axis=0)) / np.linalg.norm(fitted, axis=0)

    def coverage(draws, true):
        low, high = np.quantile(draws[0], [0.025, 0.975], axis=0)
        return np.mean((low < true) & (true < high))

    return [
        result["ess"]["loadings"].min(),
        result["ess"]["factors"].min(),
        *np.sqrt(2 - 2 * cosines),
        coverage(result["draws"]["coefficients"][:, :, 1], adata.var["true_slope"]),
        coverage(result["draws"]["noise_variance"], adata.var["true_noise_variance"]),
    ]


def simulation():
    """The paper's Tables 1 to 3: medians over data sets, and pooled coverage."""
    header(
        "Sampler", "Data sets", "Least ESS: loadings", "factors", "Distance: f₁", "f₂",
        "95% coverage: slopes", "noise",
    )  # fmt: skip
    row("The paper's figures", 1, 199, 551, 0.41, 0.50, "", "")
    with ProcessPoolExecutor() as pool:
        for name, project, count in (("Projected", True, 8), ("Plain Gibbs", False, 2)):
            runs = np.array(list(pool.map(_one_simulation, range(count), [project] * count)))
            ess, distances = np.median(runs[:, :2], axis=0), np.median(runs[:, 2:4], axis=0)
            row(name, count, *ess.astype(int), *distances, *runs[:, 4:].mean(axis=0))


def rotation():
    """How much of the factors' error is a rotation: the same data sets, with short chains."""
    warnings.simplefilter("ignore")
    header(
        "Preset", "Distance: f₁", "f₂", "After the best rotation: f₁", "f₂", "95% coverage: noise"
    )
    for name, options in (("published", {"ranges": [1 / 4, 1 / 6]}), ("default", {})):
        runs = []
        for seed in range(8):
            adata = sb.datasets.simulate_factors(rng=seed)
            sb.tl.spatial_factors(
                adata,
                2,
                preset=name,
                covariates="x",
                n_chains=1,
                n_warmup=500,
                n_draws=500,
                **options,
            )
            truth, factors = adata.obsm["true_factors"], adata.obsm["X_spatial_factors"]
            cosines = (
                np.linalg.qr(truth - truth.mean(axis=0))[0].T
                @ factors
                / np.linalg.norm(factors, axis=0)
            )
            left, _, right = np.linalg.svd(cosines)
            both = np.r_[np.diag(cosines), np.diag(cosines @ (left @ right).T)]
            genes = adata.uns["spatial_factors"]["genes"]
            errors = (genes["noise_variance"] - adata.var["true_noise_variance"]) / genes[
                "noise_variance_sd"
            ]
            runs.append([*np.sqrt(2 - 2 * np.abs(both)), np.mean(errors.abs() < 1.96)])
        row(name.capitalize(), *np.median(runs, axis=0)[:4], np.mean(runs, axis=0)[4])


def speed():
    """The paper's scale, on dense simulated values."""
    warnings.simplefilter("ignore")
    run = partial(sb.tl.spatial_factors, n_factors=6, preset="published", covariates="x")
    run(sb.datasets.simulate_factors(500, 20), n_warmup=0, n_draws=4)
    header("Job", "Seconds", "Peak GB")
    adata = sb.datasets.simulate_factors(69_490, 377, 6)
    cost = seconds_and_gigabytes(partial(run, adata))
    row("69,490 simulated cells × 377 genes, 6 factors, 1,000 iterations", *cost)
