"""From a target to each location's distance from it."""

import numpy as np
from anndata import AnnData

from ..._data.decorator import Call
from ..._data.inputs.fingerprint import fingerprint
from ..._data.inputs.locations import Locations
from ..._data.inputs.obs import on_tissue
from ..._data.results.write import Slots, by_location, record
from ..._data.study.geometry import Geometry, read_geometry
from ..._data.study.guesses import Guesses, joined, tell
from ..._data.study.slides import section_units
from ..._runtime.messages import quote
from ..._runtime.threads import thread_count
from ...vecchia.geometry.distances import nearest_distances, region_distances
from .targets import Region, Target, read_points, read_region


def _subject(places: Locations, marked: list[bool]) -> str:
    names = np.array(places.section_names, object)[marked]
    return "The tissue" if names[0] == "" else f"{len(names)} of the sections ({quote(names)})"


def _without_target(places: Locations, lacking: list[bool]) -> Guesses:
    if not any(lacking):
        return {}
    return {
        "target": f"{_subject(places, lacking)} have no target, so their distances are NaN. What "
        "is found with these distances holds only for the other sections."
    }


def _to_region(
    adata: AnnData, places: Locations, region: Region, signed: bool, n_threads: int
) -> tuple[list[np.ndarray], Guesses]:
    masks = [region.inside[places.rows[rows]] for rows in places.sections]
    if all(filled := [mask.all() for mask in masks]):
        raise ValueError("Every location is of the `target`, so it has no edge. Choose another.")
    if signed and all(mask.all() or not mask.any() for mask in masks):
        raise ValueError(
            "No section has locations both inside and outside the `target`, so it has no edge to "
            "measure from. To compare whole sections, use `sb.tl.compare_conditions`."
        )
    doubts = [_without_target(places, [not mask.any() for mask in masks])]
    if any(filled):
        doubts.append({
            "target": f"{_subject(places, filled)} lie wholly in the target, so their distances "
            f"are {'NaN' if signed else 'zero'} and say nothing of its edge."
        })  # fmt: skip
    tissue = on_tissue(adata)
    if count := np.sum(region.unlabelled & tissue):
        # Where only the target was annotated, the rest is plainly outside. Else it may be holes.
        may_be_holes = signed and (tissue & ~region.unlabelled & ~region.inside).any()
        doubts.append({
            "target" if may_be_holes else "unlabelled": f"{count:,} locations have no label, and "
            "count as outside the target. Label those that are inside it."
        })  # fmt: skip
    distances = [
        region_distances(places.coords[rows], mask, signed=signed, n_threads=n_threads)
        for rows, mask in zip(places.sections, masks, strict=True)
    ]
    return distances, joined(region.guesses, *doubts)


def _to_points(
    places: Locations, points: list[np.ndarray], n_threads: int
) -> tuple[list[np.ndarray], Guesses]:
    coords = [places.coords[rows] for rows in places.sections]
    distances = [nearest_distances(*pair, n_threads) for pair in zip(coords, points, strict=True)]
    guesses = _without_target(places, [not len(part) for part in points])
    # Micrometres given for pixels, or the reverse, mostly put the points far from the tissue.
    far = [d.min() > np.ptp(c, axis=0).max() / 2 for d, c in zip(distances, coords, strict=True)]
    if any(far):
        text = (
            f"{_subject(places, far)} lie{'s' * (places.section_names == [''])} far from every "
            "point of the target. Check that the points have the unit and axes of the coordinates."
        )
        guesses = joined(guesses, {"target": text})
    return distances, guesses


def _micrometres(adata: AnnData, geometry: Geometry) -> tuple[list[float] | None, Guesses]:
    """Return the micrometres in each section's unit, if all are known."""
    units = section_units(adata, geometry.spatial_key, geometry.locations)
    if all(units):
        return [unit for unit in units if unit], {}
    if not any(units):
        return None, {}
    return None, {
        "target": f"{_subject(geometry.locations, [not unit for unit in units])} have no known "
        "unit, so all distances are in that of the coordinates, which may differ between sections."
    }


def run(adata: AnnData, call: Call, target: Target, key: str, *, signed: bool, omit: bool) -> Slots:
    """Measure within each section."""
    region = read_region(adata, target, call.source.groupby)
    geometry, n_threads = read_geometry(adata, call.source), thread_count(call.n_jobs)
    places, params = geometry.locations, region.params if region else {}
    columns = [geometry.library_key, params.get("groupby"), params.get("mask")]
    if key in adata.obs and (key in columns or adata.obs[key].dtype.kind != "f"):
        raise ValueError(
            f"The distances would overwrite `adata.obs[{key!r}]`, which holds something else. "
            "Choose another `key_added`."
        )
    if region is not None:
        distances, guesses = _to_region(adata, places, region, signed, n_threads)
    else:
        points = read_points(adata, target, geometry)
        if signed or omit:
            argument = "signed" if signed else "omit_target"
            raise ValueError(f"Points have no inside. Leave out `{argument}`, or name a region.")
        distances, guesses = _to_points(places, points, n_threads)
    units, doubts = _micrometres(adata, geometry)
    if units:
        distances = [unit * part for unit, part in zip(units, distances, strict=True)]
    tell(guesses := joined(guesses, doubts))
    params = geometry.params | params | {"signed": signed, "unit": "µm" if units else None}
    params["guesses"] = joined(geometry.guesses, guesses) or None
    inputs = fingerprint(adata, geometry.spatial_key, columns)
    column = by_location(np.concatenate(distances), places.rows, adata.n_obs, np.nan)
    if omit and region:
        column[region.inside], params["omit_target"] = np.nan, True
    return {
        "obs": {key: column},
        "uns": {key: record(adata, "pp.distance_to", params, inputs=inputs)},
    }
