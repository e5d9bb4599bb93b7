"""The deterministic posterior of one gene: a sum over length scales and values of σ²."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...._compute.simd import LANES
from ...._runtime.threads import run_tasks
from ..likelihood import Fit, workspace
from ..model import Counts, Priors, Sites, Tissue, count_nulls
from ..scales import Level, build_level, independent_level, smoother
from .newton import Evidence, fit_lanes

#: The integral over log σ² runs over cells, to which the lanes are interpolated. Positions of
#: both are in units of the lanes' spacing.
_CELLS = np.linspace(0, LANES - 1, 20 * (LANES - 1) + 1)[1::2]
_NO_VARIANCE = np.full(LANES, 1e-14)


def _local_cubics() -> np.ndarray:
    """Return the matrix that carries values from the lanes to the cells."""
    matrix = np.zeros((len(_CELLS), LANES))
    for row, x in zip(matrix, _CELLS, strict=True):
        nodes = np.clip(int(x) - 1, 0, LANES - 4) + np.arange(4)
        row[nodes] = np.linalg.inv(np.vander(nodes - x))[-1]
    return matrix


_TO_CELLS = _local_cubics()


def log_variance_density(log_variance: np.ndarray, priors: Priors) -> np.ndarray:
    """Return the log prior density of log σ², up to a constant."""
    return -priors.variance_shape * log_variance - priors.variance_scale * np.exp(-log_variance)


class Component(NamedTuple):
    """One gene under one model: the null, or one length scale."""

    level: Level
    fit: Fit
    lanes: Evidence
    #: The log joint probability of each cell of log σ², and of all together.
    cells: np.ndarray
    total: float
    #: The position of its length scale, if it has one.
    scale: int | None = None

    @property
    def weights(self) -> np.ndarray:
        """Each lane's share of the posterior."""
        weights = np.exp(self.lanes.value - self.lanes.value.max())
        return weights / weights.sum()


class GeneSummary(NamedTuple):
    """One gene's Bayes factor, and its posterior given that it is, or is not, spatial."""

    #: NaN if the fit did not settle.
    log_bayes_factor: float
    #: The geometric mean; and the means of 1/φ without and with the spatial field.
    length_scale: float
    dispersions: np.ndarray
    #: The standard deviation of the mean field over the tissue.
    effect: float
    #: (2, n_locations): the mean normalised expression without and with the field, if asked for.
    expression: np.ndarray | None


@dataclass(frozen=True)
class Laplace:
    """All that genes share."""

    tissue: Tissue
    sites: Sites
    priors: Priors
    levels: list[Level]
    white: Level

    @cached_property
    def _smoothers(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [smoother(self.tissue, scale) for scale in self.tissue.length_scales]

    @cached_property
    def _variance_prior(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log prior mass of a cell, at the lanes and at the cells; and the lanes' σ²."""
        lanes = np.linspace(*self.priors.log_variance_range, LANES)
        cells = log_variance_density(np.interp(_CELLS, np.arange(LANES), lanes), self.priors)
        total = np.logaddexp.reduce(cells)
        return log_variance_density(lanes, self.priors) - total, cells - total, np.exp(lanes)

    @cached_property
    def log_model_prior(self) -> np.ndarray:
        """The log prior of each null and each length scale, given its side."""
        count = count_nulls(self.priors)
        return np.r_[np.full(count, -np.log(count)), self.tissue.log_scale_prior]

    def nulls(self, counts: Counts, plain: Fit, work: np.ndarray) -> Iterator[Component]:
        """Yield the models that are not spatial, given the fit without a field."""
        log_prior, rival = self.log_model_prior[0], -np.inf
        if self.priors.null_without_effect:
            fit = _copy(plain)
            lanes = _fit_without_effect(counts, self.sites, self.priors, self.white, fit, work)
            rival = lanes.value[0] + log_prior
            yield Component(self.white, fit, lanes, rival + self._variance_prior[1], rival)
        if self.priors.null_independent:
            yield self._component(counts, self.white, _copy(plain), log_prior, rival, work)

    def scales(self, counts: Counts, plain: Fit, work: np.ndarray) -> Iterator[Component]:
        """Yield the length scales from the longest; each is the start of the next."""
        previous, fit, rival = self.white, plain, -np.inf
        for index in reversed(range(len(self.levels))):
            level, log_prior = self.levels[index], self.tissue.log_scale_prior[index]
            fit = _copy(fit, previous.labels[level.members])
            component = self._component(counts, level, fit, log_prior, rival, work)
            previous, rival = level, max(rival, component.lanes.value.max())
            yield component._replace(scale=index)

    def _component(
        self,
        counts: Counts,
        level: Level,
        fit: Fit,
        log_prior: float,
        rival: float,
        work: np.ndarray,
    ) -> Component:
        at_lanes, at_cells, variances = self._variance_prior
        lanes = fit_lanes(
            counts,
            self.sites,
            level,
            self.priors,
            variances,
            at_lanes + log_prior,
            rival,
            fit,
            work,
        )
        cells = _TO_CELLS @ (lanes.value - at_lanes) + at_cells
        top = cells.max()
        return Component(level, fit, lanes, cells, top + np.log(np.exp(cells - top).sum()))

    def summarize(self, counts: Counts, plain: Fit, *, denoise: bool) -> GeneSummary:
        """Return the posterior."""
        work = workspace(self.sites)
        null = self._average(self.nulls(counts, plain, work), denoise)
        spatial = self._average(self.scales(counts, plain, work), denoise)
        log_factor = spatial["total"] - null["total"]
        settled = null["last_change"] + spatial["last_change"] < 1 + abs(log_factor) / 20
        return GeneSummary(
            log_factor if settled else np.nan,
            np.exp(spatial["log_scale"]),
            np.array([null["dispersion"], spatial["dispersion"]]),
            spread_within(spatial["field"], self.tissue.sections),
            np.array([null["expression"], spatial["expression"]]) if denoise else None,
        )

    def _average(self, components: Iterator[Component], denoise: bool) -> dict[str, Any]:
        """Average over one side's components, holding one at a time."""
        total, means = -np.inf, dict[str, Any]()
        for component in components:
            total, weights = np.logaddexp(total, component.total), component.weights
            moments = {
                "dispersion": np.exp(-component.fit.log_size) @ weights,
                "last_change": component.lanes.last_change @ weights,
            }
            if component.scale is not None:
                moments["log_scale"] = np.log(self.tissue.length_scales[component.scale])
                moments["field"] = (component.fit.field @ weights)[component.level.labels]
            if denoise:
                moments["expression"] = self._expression(component)
            share = np.exp(component.total - total)
            means = {
                name: (1 - share) * means.get(name, 0) + share * moments[name] for name in moments
            }
        return means | {"total": total}

    def _expression(self, component: Component) -> np.ndarray:
        used = np.flatnonzero(component.weights > 1e-4)
        field = (component.fit.field + component.fit.spread / 2)[:, used]
        if component.scale is not None:
            nearest, weights = self._smoothers[component.scale]
            field = sum(field[k] * w[:, None] for k, w in zip(nearest.T, weights.T, strict=True))
        log_mean = field + self.sites.design @ component.fit.coefficients[:, used]
        return np.exp(np.minimum(log_mean, 50)) @ component.weights[used]


def spread_within(field: np.ndarray, sections: list[slice]) -> float:
    """Return a field's standard deviation about each section's own mean."""
    return float(np.sqrt(sum(field[s].var() * len(field[s]) for s in sections) / len(field)))


def _copy(fit: Fit, bins: np.ndarray | None = None) -> Fit:
    field, spread = (part.copy() if bins is None else part[bins] for part in fit[1:3])
    return Fit(fit.coefficients.copy(), field, spread, fit.log_size.copy())


def build_laplace(tissue: Tissue, sites: Sites, priors: Priors, n_jobs: int | None) -> Laplace:
    """Do all the work that does not depend on the genes."""
    levels = run_tasks(
        lambda scale: build_level(tissue, scale), list(tissue.length_scales), n_jobs=n_jobs
    )
    return Laplace(tissue, sites, priors, levels, independent_level(len(tissue.coords)))


def fit_without_field(
    counts: Counts, sites: Sites, priors: Priors, white: Level, start: np.ndarray | None = None
) -> Fit:
    """Fit the regression alone, from `start`: the coefficients and then log φ."""
    if start is None:
        indicators = sites.design[:, : sites.n_sections]
        expected = ((1 - sites.zero_inflation) * np.exp(sites.offset)) @ indicators
        start = np.zeros(sites.design.shape[1] + 1)
        start[: sites.n_sections] = np.log((counts.values @ indicators + 0.1) / expected)
    lanes = np.repeat(start[:, None], LANES, axis=1)
    field = np.zeros((len(counts.values), LANES))
    fit = Fit(lanes[:-1], field, field.copy(), lanes[-1])
    _fit_without_effect(
        counts, sites, priors._replace(null_without_effect=True), white, fit, workspace(sites)
    )
    return fit


def _fit_without_effect(
    counts: Counts, sites: Sites, priors: Priors, white: Level, fit: Fit, work: np.ndarray
) -> Evidence:
    return fit_lanes(
        counts, sites, white, priors, _NO_VARIANCE, np.zeros(LANES), -np.inf, fit, work
    )
