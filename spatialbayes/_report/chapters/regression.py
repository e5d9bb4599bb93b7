"""The chapter on what changes with a distance, along an axis or between regions."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

from ... import get, pl
from ..._data.inputs.obs import stored_entry
from ..._data.inputs.scores import scores_of
from ..._data.results.read import read_result
from ..._data.study.guesses import WARNINGS
from ..._plotting.sections import read_tissue
from ..._plotting.terms import TAIL, distance_params, term_unit
from ..._tools.foreign_molecules import is_mostly_foreign
from ..links import see
from ..parts import FDR, Check, Part
from ..pictures import Figure
from ..words import counted, listed, mostly_foreign, percent, replicate_noun, term_words
from .trends import Wording

_ROWS, _CLOSEST, _MOST_SECTIONS = 12, 4, 8
_FEW_REPLICATES = 5
_REASONS = {"spillover": "too many foreign molecules", "too_rare": "too few counts"}


def _add_tables(part: Part) -> pd.DataFrame:
    """Add the files, and return the effects. Only findings get curves and means, which are long."""
    read, params = partial(get.spatial_regression, part.adata, key=part.key), part.result["params"]
    effects = part.tables[part.key] = read()
    names = effects["gene"][effects["qval"] < FDR]
    if "conditions" in part.result:
        differences = part.tables[f"{part.key}_conditions"] = read("conditions")
        names = pd.concat([names, differences["gene"][differences["qval"] < FDR]])
    if part.result["samples"]["replicate"].nunique() > 1:
        part.tables[f"{part.key}_replicates"] = read("replicates")
    if genes := list(names.unique()):
        part.tables[f"{part.key}_means"] = read("means", genes=genes)
        if "reference" not in params:
            part.tables[f"{part.key}_curves"] = read("curves", genes=genes)
    return effects


def _findings(part: Part, table: pd.DataFrame) -> pd.DataFrame:
    significant = table[table["qval"] < FDR]
    part.limits += mostly_foreign(significant)
    return significant[~is_mostly_foreign(significant)]


def _judge(part: Part) -> None:
    """Say what the study can tell."""
    guesses, name = part.result["params"].get("guesses", {}), part.result["params"]["term"]
    if "circular" in guesses:
        part.checks.append(
            Check(
                False,
                f"The term {name!r} was derived from these same counts, so genes are bound to "
                "change with it. Read the regression as a description: its q-values are too small.",
            )
        )
    if "power" in guesses:
        part.doubts.append(guesses["power"])


def _distance_limits(part: Part) -> Iterator[str]:
    term = part.result["params"]["term"]
    if (params := distance_params(part.adata, term)) is None:
        return
    if params["signed"]:
        yield "The distance is negative inside, so what falls with it is higher there."
    elif "outside" in part.result["params"].get("guesses", {}):
        return
    elif term in part.adata.obs and (inside := (part.adata.obs[term].dropna() == 0).mean()):
        yield (
            f"The target's own locations, {percent(inside)} of all, count at a distance of zero. "
            "So a gene that only differs inside the target also changes with the distance."
        )


def _coverage(part: Part, effects: pd.DataFrame) -> Iterator[str]:
    used, left_out = part.result["n_locations"], part.result["n_left_out"]
    lacking = " or no cell type" * ("cell_type_key" in part.result["params"])
    yield f"It rests on {counted(used, 'location')}" + (
        f"; {left_out:,} more have no value{lacking}, and are left out." if left_out else "."
    )
    if (n_replicates := part.result["samples"]["replicate"].nunique()) == 1:
        yield "With one replicate, it may not hold in other patients or animals."
    elif n_replicates < _FEW_REPLICATES:
        yield (
            f"With {counted(n_replicates, replicate_noun(part.result['params']))}, only a change "
            "that is much the same in all can be significant. The file of replicates has each "
            "one's own test."
        )
    if "curves" in part.result and (effects["qval"] < FDR).any():
        yield f"Courses and peaks are judged without the {TAIL:.0%} of locations at either end."
    yield from _distance_limits(part)
    if len(covariates := part.result["params"].get("covariates", ())):
        yield f"It is adjusted for {listed(covariates)}."
    if len(reasons := effects["status"][effects["status"] != "ok"].astype(str).value_counts()):
        texts = (
            f"{count:,} ({_REASONS.get(reason, reason.replace('_', ' '))})"
            for reason, count in reasons.items()
        )
        yield f"Of {counted(len(effects), 'test')}, these could not be made: {listed(texts)}."


def _show_distance(part: Part) -> None:
    """Map the term if it is a distance, and tell what was guessed in measuring it."""
    key = part.result["params"]["term"]
    if distance_params(part.adata, key) is None or key not in part.adata.obs:
        return
    with suppress(KeyError, ValueError):  # its target has changed since, but its values stand
        params = read_result(part.adata, key, "pp.distance_to")["params"]
        for topic, text in params.get("guesses", {}).items():
            if topic not in part.result["params"].get("guesses", {}):
                (part.doubts if topic in WARNINGS else part.choices).append(text)
        caption, sections = "The distance on the tissue.", None
        caption += " It is negative inside the target." * bool(params["signed"])
        caption += " Locations without one are left out." * bool(part.result["n_left_out"])
        if "library_key" in params and part.n_sections > _MOST_SECTIONS:
            names = [section.name for section in read_tissue(part.adata, params, False)]
            sections = [names[round(at)] for at in np.linspace(0, len(names) - 1, _MOST_SECTIONS)]
            caption += f" These are {_MOST_SECTIONS} of the {len(names)} sections."
        plot = partial(pl.distance_to, part.adata, key=key, sections=sections)
        part.figures.append(Figure(f"{part.key}_distance", caption, plot))


def _caption(part: Part, *, has_findings: bool) -> str:
    lead = f"The most significant {part.noun}s" if has_findings else "The closest, none significant"
    is_cohort = part.result["samples"]["replicate"].nunique() > 1
    if "reference" in part.result["params"]:
        dots = " Each dot is a replicate's own effect." * is_cohort
        return (
            f"{lead}, with the interval of each effect.{dots} A cross is the plain difference of "
            "the means. The effect is smaller where a gene changes gradually across the border."
        )
    dots = "Dots are measured means" + " of each replicate, about its own level" * is_cohort
    dots += "; a triangle is a mean of zero" * (part.result["params"]["scale"] == "log2")
    return (
        f"{lead}. {dots}. The fit weighs nearby locations against each other and makes "
        "adjustments that the dots lack, so it can be flatter than they are, or steeper."
    )


def _compare_conditions(part: Part, words: Wording) -> None:
    table = part.tables[f"{part.key}_conditions"]
    if not table["pval"].count():
        part.points.append("Too few replicates have an effect to compare the conditions.")
        return
    significant = _findings(part, table)
    if significant.empty:
        part.points.append(
            f"For no {part.noun} does the change clearly differ with "
            f"{part.result['params']['condition_key']}. That is not evidence of no difference."
        )
        return
    figure = see(f"{part.key}_conditions")
    part.points += [text + figure for text in words.differences(significant)]
    plot = partial(pl.spatial_regression, part.adata, key=part.key, table="conditions", n_genes=4)
    caption = f"The {part.noun}s whose change differs most significantly between the conditions."
    part.figures.append(Figure(f"{part.key}_conditions", caption, plot))


def _response(part: Part) -> str:
    """Tell one regression on a term from another, by what it is of."""
    if (scores := scores_of(part.result)) is None:
        return ""
    if part.result["params"].get("are_shares"):
        return " of shares"
    is_ours = isinstance(scores, str) and stored_entry(part.adata, scores, "tool")
    return " of gene sets" if is_ours == "tl.gene_set_scores" else " of scores"


def regression(part: Part) -> None:
    """Name what rises and falls, and in how many replicates, and show it among the measurements."""
    params, effects = part.result["params"], _add_tables(part)
    term = term_words(part.adata, params)
    part.title = f"Regression{_response(part)} on {term}"
    words = Wording(part, term, term_unit(part.adata, params))
    part.limits += _coverage(part, effects)
    _judge(part)
    if not effects["pval"].count():
        part.finding = f"Nothing can be concluded about {term}: no {part.noun} could be tested."
        _show_distance(part)
        return
    significant = _findings(part, effects)
    part.finding = words.finding(significant, effects)
    part.points += words.changes(significant)
    if significant.empty:
        closest = effects[effects["pval"].notna() & ~is_mostly_foreign(effects)].head(_CLOSEST)
        part.tabulate("The closest, none significant.", words.table(closest))
        names = listed(part.features(closest["gene"].unique()))
        part.points += [f"Closest, but not significant: {names}."] * bool(names)
    else:
        part.tabulate("The most significant changes.", words.table(significant.head(_ROWS)))
    caption = _caption(part, has_findings=not significant.empty)
    count = len(significant.drop_duplicates(["gene", "cell_type"]))
    part.show(pl.spatial_regression, caption, n_genes=min(count, 8) or 4)
    _show_distance(part)
    if count > 2:
        caption = f"The fits of the most significant {part.noun}s, ordered by where they peak."
        plot = partial(pl.regression_heatmap, part.adata, key=part.key, fdr=FDR)
        part.figures.append(Figure(f"{part.key}_heatmap", caption, plot))
    if "conditions" in part.result:
        _compare_conditions(part, words)
