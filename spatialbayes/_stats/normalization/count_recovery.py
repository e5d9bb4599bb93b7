"""Counts from normalised values.

Counts that were scaled for each cell are multiples of that cell's step, whatever logarithm or root
was taken afterwards. The step is the largest that fits all of the cell's values within their
rounding error.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._compute.jit import compiled

#: Relative errors of single precision, of half precision, and of three significant digits.
_RELATIVE_ERRORS = (4e-6, 1e-3, 6e-3)
#: A cell's smallest value is tried as a count until its error is this share of a step.
_WIDEST_ERROR, _LARGEST_LEAST_COUNT = 0.02, 1000
#: A cell's fit counts as evidence if values off any lattice would fit this seldom.
_LOG_CHANCE = -4.0
#: The share of cells, among those with several distinct values, that must give such evidence.
_LEAST_SHARE = 0.7


class Link(NamedTuple):
    """A function that was applied after scaling: linear, log, sqrt or asinh."""

    name: str
    base: float = np.e

    def __str__(self) -> str:
        base = "e" if self.base == np.e else f"{self.base:.3g}"
        return f"log, base {base}" if self.name == "log" else self.name

    def inverse(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values on the linear scale, and the slope there."""
        if self.name == "linear":
            return values, np.ones(len(values))
        if self.name == "sqrt":
            return values**2, 2 * values
        with np.errstate(over="ignore"):
            if self.name == "asinh":
                return np.sinh(values), np.cosh(values)
            linear = np.expm1(values * np.log(self.base))
            return linear, (linear + 1) * np.log(self.base)


_LINKS = (
    Link("linear"), Link("log"), Link("log", 2.0), Link("log", 10.0), Link("sqrt"), Link("asinh"),
)  # fmt: skip


@dataclass(frozen=True)
class Normalization:
    """How stored values came from counts. Arrays have an entry for each gene."""

    link: Link
    #: The link's value is ``stored * scale + shift``.
    scale: np.ndarray
    shift: np.ndarray
    #: The rounding error of that value: one part for each gene, and one in proportion to it.
    absolute_error: np.ndarray
    relative_error: float
    #: The stored value at which larger ones were clipped. scanpy clips at its negative too.
    ceiling: float
    #: The genes that decide each cell's step, and those whose counts are whole.
    anchors: np.ndarray
    whole: np.ndarray
    #: The steps that a pseudocount, added before scaling, takes up, and those of one count.
    pseudocount_steps: int = 0
    count_steps: int = 1

    def undo(self, band: np.ndarray | sparse.sparray, guesses: np.ndarray) -> sparse.csr_array:
        """Return the counts of some cells. A guess of a cell's step is taken if it fits."""
        counts, clipped, steps, _ = self.fit(band, guesses)
        lengths = np.diff(counts.indptr)
        multiples = counts.data / np.repeat(steps, lengths)
        # A clipped value stands for the least count that reaches it.
        rounded = np.maximum(np.where(clipped, np.ceil(multiples - 0.01), np.rint(multiples)), 1)
        multiples = np.where(self.whole[counts.indices], rounded, multiples)
        counts.data = ((multiples - self.pseudocount_steps) / self.count_steps).astype(np.float32)
        counts.eliminate_zeros()
        return counts

    def fit(
        self, band: np.ndarray | sparse.sparray, guesses: np.ndarray
    ) -> tuple[sparse.csr_array, np.ndarray, np.ndarray, np.ndarray]:
        """Return the linear values, which are clipped, and each cell's step and log chance."""
        values = self._unscaled(band)
        genes, stored = values.indices, values.data
        errors = self.absolute_error[genes] + self.relative_error * stored
        clipped = stored + 2 * errors >= (self.ceiling * self.scale + self.shift)[genes]
        linear, slopes = self.link.inverse(stored)
        used = self.anchors[genes] & ~clipped & np.isfinite(linear)
        steps, log_chances = _find_steps(values.indptr, linear, errors * slopes, used, guesses)
        # After a concatenation, some cells may never have been normalised.
        for row in np.flatnonzero(np.isnan(log_chances)):
            entries = slice(*values.indptr[row : row + 2])
            if not (stored[entries] % 1).any():
                linear[entries], steps[row], log_chances[row] = stored[entries], 1, -np.inf
        values.data = linear
        return values, clipped, steps, log_chances

    def _unscaled(self, band: np.ndarray | sparse.sparray) -> sparse.csr_array:
        if self.shift.any():
            dense = np.asarray(band if isinstance(band, np.ndarray) else band.toarray(), np.float64)
            floored = dense <= -self.ceiling
            dense = dense * self.scale + self.shift
            dense[floored | (dense <= 2 * self.absolute_error)] = 0
            return sparse.csr_array(dense)
        values = sparse.csr_array(band.astype(np.float64))
        values.data *= self.scale[values.indices]
        values.data[values.data < 0] = 0
        values.eliminate_zeros()
        return values


def find_normalization(
    sample: np.ndarray, genes: np.ndarray, moments: tuple[np.ndarray, np.ndarray] | None
) -> Normalization | None:
    """Return the normalisation that explains a sample of cells, if there is one.

    `genes` marks the columns to go by. `moments` are the means and standard deviations that the
    genes may have been standardised with.
    """
    rounding = _rounding_error(sample[:, genes])
    largest = sample[:, genes].max()
    for scale, shift in _gene_scalings(sample, genes, moments):
        absolute = rounding * scale + 1e-6 * np.abs(shift)
        values = sample * scale + shift
        if (values < -2 * absolute)[:, genes].any():
            continue
        values[values <= 2 * absolute * shift.any()] = 0
        clips = (scale != 1).any() and (sample[:, genes] == largest).any(axis=0).sum() > 1
        ceiling = float(largest) if clips else np.inf
        values[sample <= -ceiling] = 0
        links = [*_LINKS, *_estimated_log(values[:, genes])]
        for anchors in _anchor_choices(sample, genes):
            distinct = _distinct_values(sample, values, anchors, ceiling, absolute)
            for relative, link in product(_RELATIVE_ERRORS, links):
                if _is_lattice(*distinct, link, relative):
                    candidate = Normalization(
                        link, scale, shift, absolute, relative, ceiling, anchors, anchors
                    )
                    candidate = replace(candidate, whole=anchors | _on_lattice(candidate, sample))
                    return _without_pseudocount(candidate, sample)
    return None


def _without_pseudocount(candidate: Normalization, sample: np.ndarray) -> Normalization | None:
    """Allow for a number that was added to every count, which leaves no zero on the lattice."""
    counts = candidate.undo(sample, np.zeros(len(sample)))
    steps = counts.toarray()[:, candidate.anchors].astype(np.int64)
    least = int(steps.min())
    if least == 0 or np.mean(steps == least) < 0.01:
        return candidate
    unit = int(np.gcd.reduce(steps - least, axis=None))
    if np.mean(steps == least + unit) < 0.01:  # no ones, so some cells' steps are wrong
        return None
    return replace(candidate, pseudocount_steps=least, count_steps=unit)


def _rounding_error(values: np.ndarray) -> float:
    """Return half a unit of the last decimal place that is used."""
    values = values[values != 0][:20_000]
    for places in range(6):
        scaled = values * 10.0**places
        if (np.abs(scaled - np.rint(scaled)) <= 2e-7 * np.abs(scaled)).all():
            return 0.51 / 10.0**places
    return 5e-7 * min(1.0, float(np.abs(values).min()))


def _gene_scalings(
    sample: np.ndarray, genes: np.ndarray, moments: tuple[np.ndarray, np.ndarray] | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    ones = np.ones(sample.shape[1])
    # With a pseudocount other than one, a count of zero is the smallest value.
    lowest = sample[:, genes].min()
    if lowest >= 0:
        yield ones, 0 * ones
    if lowest != 0 and np.sum(sample[:, genes] == lowest) > 1:
        yield ones, -lowest * ones
    if moments is not None:
        yield moments[1], moments[0] * (lowest < 0)


def _estimated_log(values: np.ndarray) -> list[Link]:
    """Return the logarithm under which most cells' two smallest values are counts of 1 and 2."""
    first = np.where(values > 0, values, np.inf).min(axis=1)
    second = np.where(values > 1.02 * first[:, None], values, np.inf).min(axis=1)
    known = second < 2 * first
    if known.sum() < 3:
        return []
    first, second = first[known], second[known]
    low, high = np.zeros(len(first)), np.log(2) / (second - first)
    for _ in range(50):
        middle = (low + high) / 2
        too_steep = np.expm1(middle * second) > 2 * np.expm1(middle * first)
        low, high = np.where(too_steep, low, middle), np.where(too_steep, middle, high)
    log_base = np.median(low)
    return [Link("log", float(np.exp(log_base)))] if 1e-3 < log_base < 100 else []


def _anchor_choices(sample: np.ndarray, genes: np.ndarray) -> Iterator[np.ndarray]:
    """Yield all genes, and then those that share values, as counts do and intensities do not."""
    yield genes
    order = np.argsort(sample, axis=1)
    ranked = np.take_along_axis(sample, order, axis=1)
    same = np.pad(ranked[:, 1:] == ranked[:, :-1], [(0, 0), (1, 1)])
    positive = ranked > 0
    tied = np.bincount(order[positive & (same[:, 1:] | same[:, :-1])], minlength=len(genes))
    shared = genes & (tied > 0.1 * np.bincount(order[positive], minlength=len(genes)))
    if genes.sum() / 2 < shared.sum() < genes.sum():
        yield shared


def _distinct_values(
    sample: np.ndarray, values: np.ndarray, anchors: np.ndarray, ceiling: float, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the bounds of each cell, its smallest distinct values, and their errors."""
    kept, kept_errors = [np.empty(0)], [np.empty(0)]
    for stored, row in zip(sample, values, strict=True):
        genes = np.flatnonzero(anchors & (row > 0) & (stored < ceiling))
        genes = genes[np.argsort(row[genes])]
        apart = np.diff(row[genes], prepend=0) > np.maximum(4 * errors[genes], 1e-4 * row[genes])
        apart[:1] = True
        genes = genes[apart][:30]
        if len(genes) >= 3 and (stored[genes] % 1).any() == (sample[:, anchors] % 1).any():
            kept.append(row[genes])
            kept_errors.append(errors[genes])
    return np.cumsum([*map(len, kept)]), np.concatenate(kept), np.concatenate(kept_errors)


def _is_lattice(
    bounds: np.ndarray, values: np.ndarray, absolute: np.ndarray, link: Link, relative: float
) -> bool:
    linear, slopes = link.inverse(values)
    n_cells = len(bounds) - 1
    if n_cells < 3 or not np.isfinite(linear).all():
        return False
    errors, used = (absolute + relative * values) * slopes, np.ones(len(values), bool)
    log_chances = _find_steps(bounds, linear, errors, used, np.zeros(n_cells))[1]
    fitted, evident = ~np.isnan(log_chances), log_chances < _LOG_CHANCE
    return fitted.mean() >= 0.95 and evident.mean() >= _LEAST_SHARE


def _on_lattice(normalization: Normalization, sample: np.ndarray) -> np.ndarray:
    values, clipped, steps, _ = normalization.fit(sample, np.zeros(len(sample)))
    multiples = np.nan_to_num(values.data / np.repeat(steps, np.diff(values.indptr)))
    astray = ~clipped & (np.abs(multiples - np.maximum(np.rint(multiples), 1)) > 0.1)
    counts = [np.bincount(values.indices, part, sample.shape[1]) for part in (astray, None)]
    return counts[0] <= 0.3 * counts[1]


@compiled
def _find_steps(
    bounds: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    used: np.ndarray,
    guesses: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's step, and the log chance of its fit; NaN where no step fits."""
    steps, log_chances = np.ones(len(guesses)), np.zeros(len(guesses))
    for cell, guess in enumerate(guesses):
        start, stop = bounds[cell], bounds[cell + 1]
        least, largest = -1, 0.0
        for k in range(start, stop):
            largest = max(largest, values[k])
            if used[k] and (least < 0 or values[k] < values[least]):
                least = k
        if least < 0:
            steps[cell] = guess if guess > 0 else largest
            continue
        steps[cell], log_chances[cell] = values[least], np.nan
        most = int(min(max(_WIDEST_ERROR * values[least] / errors[least], 1), _LARGEST_LEAST_COUNT))
        guessed = np.rint(values[least] / guess) if guess > 0 else 0.0
        for attempt in range(int(guessed < 1), most + 1):
            count = attempt if attempt else guessed
            low = (values[least] - errors[least]) / count
            high = (values[least] + errors[least]) / count
            step, chance = _narrow(
                values[start:stop], errors[start:stop], used[start:stop], low, high, count
            )
            if step > 0:
                steps[cell], log_chances[cell] = step, np.log(chance * count + 1e-300)
                break
    return steps, log_chances


@compiled
def _narrow(
    values: np.ndarray, errors: np.ndarray, used: np.ndarray, low: float, high: float, given: float
) -> tuple[float, float]:
    """Narrow the step's interval by each value whose count it decides; zero if one has none."""
    chance = 1.0
    for sweep in range(4):
        undecided = False
        for k in range(len(values)):
            if used[k] and low > 0:
                below, above = values[k] - errors[k], values[k] + errors[k]
                # The slack keeps the value that set a bound from falling outside it.
                fewest, most = below / high * (1 - 1e-12), above / low * (1 + 1e-12)
                count = np.ceil(fewest)
                if count > most:
                    return 0.0, 1.0
                if count + 1 <= most or count < 1:
                    undecided = True
                    continue
                if sweep == 0 and count != given:
                    chance = max(chance * (most - fewest), 1e-30)
                low, high = max(low, below / count), min(high, above / count)
        if not undecided:
            break
    return (low + high) / 2, chance
