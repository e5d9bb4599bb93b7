"""The numbering of clusters."""

import numpy as np
from scipy.optimize import linear_sum_assignment

_MATCHING_ROUNDS = 3


def largest_first(labels: np.ndarray) -> np.ndarray:
    """Return the labels that occur, from the most frequent."""
    sizes = np.bincount(labels)
    return np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]


def match_labels(
    members: list[np.ndarray], target: np.ndarray | None = None
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the order of each member's columns in which all agree best, and their mean in it.

    Members are (n_items, n_clusters). The first `target` is by default the most typical of a few.
    """

    def matched(reference: np.ndarray, member: np.ndarray) -> tuple[np.ndarray, float]:
        overlap = np.dot(reference.T, member)
        rows, order = linear_sum_assignment(overlap, maximize=True)
        return order, float(overlap[rows, order].sum())

    if target is None:
        target = max(members[::4], key=lambda one: sum(matched(one, other)[1] for other in members))
    for _ in range(_MATCHING_ROUNDS):
        orders = [matched(target, member)[0] for member in members]
        target = np.mean([m[:, order] for m, order in zip(members, orders, strict=True)], axis=0)
    return orders, target
