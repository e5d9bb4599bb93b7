"""From the pieces' lifts to effects: at each radius, for each pair, and between conditions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._data.study.pieces import Pieces
from ..._stats.pvalues import cauchy_combination
from ...models.compare_conditions import Estimates, LinearDesign, ratio
from ..population import (
    Inferred,
    PieceEstimates,
    between_samples,
    population,
    t_log_pvalues,
    within_one,
)
from .scan import Scan

#: A section's variance rests on so many products that its own error is ignored.
_MANY_DF = 1e4
#: The variance of a cohort's avoidance is at least this share of that under the null.
_LEAST_SHARE = 0.5


class Curves(NamedTuple):
    """Arrays whose last two axes are the radii and the pairs."""

    effect: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    log_pvalues: np.ndarray


class Answer(NamedTuple):
    """Curves, and each pair's row at the radius of the strongest evidence."""

    curves: Curves
    radii: np.ndarray
    best: Curves
    #: (n_radii, n_pairs): the replicates or samples that took part.
    n_compared: np.ndarray


def _tempered(samples: PieceEstimates) -> PieceEstimates:
    """Move each sample's variance halfway to the typical one, in the logarithm.

    A rare member's lift is skewed, and mostly errs far less than its variance says. At full weight
    such samples would make the others seem more precise than they are.
    """
    estimates = samples.estimates
    variances = np.sqrt(estimates.variances * estimates.typical_variances)
    return samples._replace(estimates=estimates._replace(variances=variances))


def _beyond_chance_misses(mean: Inferred, replicates: Estimates) -> Inferred:
    """Let avoidance be little surer than the replicates' variances under the null allow.

    Two rare, clustered members miss each other in most replicates and overlap greatly in a few.
    A cohort without one of those few agrees closely on an avoidance that is not there.
    """
    weights = 1 / replicates.variances
    scores = ratio(
        np.sum(weights * replicates.values, axis=0), np.sqrt(_LEAST_SHARE * weights.sum(axis=0))
    )
    least = np.where(mean.effects < 0, special.log_ndtr(-np.abs(scores)) + np.log(2), -np.inf)
    return mean._replace(log_pvalues=np.maximum(mean.log_pvalues, least))


@dataclass(frozen=True)
class Inference:
    """Tests are on the lifts, whose mean is right however few the cells. Effects are their logs.

    Pairs share members, and so are too alike to lend each other their variances between replicates.
    """

    scan: Scan
    pieces: Pieces
    is_ratio: bool
    level: float
    n_jobs: int | None

    def _estimates(self, values: np.ndarray, variances: np.ndarray) -> PieceEstimates:
        values, variances, shifts = (
            part.reshape(len(part), -1).astype(float)
            for part in (values, variances, self.scan.shifts)
        )
        estimates = Estimates.where(variances > 0, values, variances)
        return PieceEstimates(
            estimates, np.full(values.shape, _MANY_DF), shifts if shifts.any() else None
        )

    def _shaped(self, inferred: Inferred) -> Inferred:
        shape = self.scan.shifts.shape[1:]
        return Inferred(*(part.reshape(*part.shape[:-1], *shape) for part in inferred))

    def _baselines(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the outer ring's lift over some pieces, and the lift of half a pair there."""
        lifts = self.scan.lifts
        weights = ratio(1, lifts.uniform[chosen])
        outer = ratio(np.sum(weights * lifts.outer[chosen], axis=0), weights.sum(axis=0))
        return np.maximum(outer, 0), ratio(0.5, lifts.expected[chosen].sum(axis=0), 1)

    def _curves(self, inferred: Inferred, baseline: np.ndarray, least: np.ndarray) -> Curves:
        values = np.array([inferred.effects, *inferred.agreeing_interval(self.level)])
        # A test that disagrees takes an end past zero, but by no more than the estimate's margin.
        values[1] = np.maximum(values[1], np.minimum(values[0], 0) - inferred.margins)
        values[2] = np.minimum(values[2], np.maximum(values[0], 0) + inferred.margins)
        if self.is_ratio:
            values = (np.maximum(baseline + values, 0) + least) / (baseline + least)
            # Fewer pairs vary less, so below one the far end is as far off in the square root.
            far = np.maximum(2 * np.sqrt(values[0]) - np.sqrt(values[2]), 0) ** 2
            values[1] = np.where(values[0] < 1, np.maximum(values[1], far), values[1])
            values = np.log2(values)
        return Curves._make([*values, inferred.log_pvalues])

    def _answer(
        self, inferred: Inferred, baseline: np.ndarray, least: np.ndarray, known: np.ndarray
    ) -> Answer:
        """Join the radii's tests, and widen the best one's interval for having been chosen."""
        logs = inferred.log_pvalues
        # Wider rings rest on fewer independent places, and their tests count less.
        weights = np.isfinite(logs) / np.arange(1, len(logs) + 1)[:, None] ** 2
        radii = np.argmax(
            weights * np.exp(np.nanmin(logs, axis=0, initial=0) - np.nan_to_num(logs)), axis=0
        )
        at_best = radii, np.arange(len(radii))
        best = Inferred(*(part[at_best] for part in inferred))
        combined = cauchy_combination(
            np.where(weights > 0, logs, best.log_pvalues), weights + 1e-30
        )
        # As wide as for the number of radii that the combination counts as independent.
        tails = (1 - self.level) * np.exp(np.minimum(best.log_pvalues - combined, 0))
        widening = special.ndtri(tails / 2) / special.ndtri((1 - self.level) / 2)
        best = best._replace(margins=best.margins * widening, log_pvalues=combined)
        curves, row = (
            self._curves(inferred, baseline, least),
            self._curves(best, baseline[at_best], least[at_best]),
        )
        row = row._replace(
            lower=np.minimum(row.lower, curves.lower[at_best]),
            upper=np.maximum(row.upper, curves.upper[at_best]),
        )
        return Answer(curves, radii, row, known.sum(axis=0).reshape(logs.shape))

    def _within_replicates(self, values: np.ndarray, variances: np.ndarray) -> Inferred:
        """Weigh each replicate's pieces alike for any excess, but with their true variances."""
        uniform, owners = self.scan.lifts.uniform, self.pieces.replicates
        weights, members = ratio(1, uniform), np.equal.outer(np.arange(owners.max() + 1), owners)
        total = np.tensordot(members, weights, 1)
        scales = ratio(np.tensordot(members, weights**2 * variances, 1), total)
        estimates = self._estimates(values, uniform * scales[owners])
        return self._shaped(within_one(estimates.pooled(owners), self.level))

    def _replicates(self) -> Inferred:
        """Test each replicate's excess by the step to the next rings, if that has the same sign.

        A step counts only as far as this ring makes half of it. Otherwise an attraction in the
        next rings would pass for an avoidance in this one.
        """
        lifts = self.scan.lifts
        excess = self._within_replicates(lifts.excess, lifts.variances)
        step = self._within_replicates(lifts.step, lifts.step_variances)
        squares = np.minimum(step.effects**2, (2 * excess.effects) ** 2)
        logs = t_log_pvalues(squares / step.errors**2, step.df)
        logs = np.where(excess.effects * step.effects < 0, np.maximum(logs, np.log(0.5)), logs)
        return excess._replace(log_pvalues=logs)

    def effects(self) -> tuple[Answer, Curves]:
        """Return the population's answer, and each replicate's own curves."""
        lifts, owners, each = self.scan.lifts, self.pieces.replicates, self._replicates()
        inferred = Inferred(*(part[0] for part in each))
        if len(each.effects) > 1:
            estimates = self._estimates(lifts.excess, lifts.uniform).pooled(owners)
            mean = population(estimates, self.level, self.n_jobs, moderated=False)
            if self.is_ratio:
                mean = _beyond_chance_misses(mean, estimates.estimates)
            inferred = self._shaped(mean)
        baselines = np.array([self._baselines(owners == k) for k in range(len(each.effects))])
        answer = self._answer(inferred, *self._baselines(owners >= 0), np.isfinite(each.effects))
        return answer, self._curves(each, *baselines.swapaxes(0, 1))

    def differences(self, design: LinearDesign) -> list[Answer]:
        """Return each condition's answer against the reference."""
        estimates = self._estimates(self.scan.comparable, self.scan.lifts.uniform)
        samples, answers = _tempered(estimates.pooled(self.pieces.owners)), []
        contrasts = between_samples(samples, design, self.level, self.n_jobs, moderated=False)
        for inferred, (condition, reference) in zip(contrasts, design.sides, strict=True):
            (values, variances), shape = samples.estimates, self.scan.shifts.shape[1:]
            excess = ratio(
                values[reference].sum(axis=0), np.isfinite(variances[reference]).sum(axis=0)
            )
            outer, least = self._baselines(reference[self.pieces.owners])
            answers.append(
                self._answer(
                    self._shaped(inferred),
                    np.maximum(outer + excess.reshape(shape), 0),
                    least,
                    samples.estimates.known[condition | reference],
                )
            )
        return answers
