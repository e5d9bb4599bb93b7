"""What Matplotlib would need for a very large figure, in measured seconds and bytes."""

from .._plotting.sections import Section
from .._runtime.limits import Cost, check_cost


def check_maps(n_maps: int, sections: list[Section]) -> None:
    """Check maps that each have a panel for every section."""
    n, n_panels = sum(len(section.rows) for section in sections), n_maps * len(sections)
    cost = Cost(serial=0.095 * n_panels, memory=1.3e6 * n_panels + 16 * n_maps * n)
    check_cost({"panels": n_panels}, cost, f"{n:,} locations")


def check_rows(count: int) -> None:
    """Check labelled rows of bars or dots."""
    check_cost({"labels": count}, Cost(serial=5e-3 * count, memory=3.5e4 * count))


def check_point_labels(count: int) -> None:
    """Check names beside points, each of which must avoid all earlier ones."""
    check_cost({"labels": count}, Cost(serial=1.1e-4 * count**2))
