"""The chapters on domains, their markers, and the factors behind them."""

import numpy as np
import pandas as pd

from ... import get, pl
from ..._plotting.maps import signed_map
from ..maps import in_clearest_sections, label_map, lead_map
from ..parts import Lead, Part
from ..words import counted, leading, listed, percent

#: A domain is unsure if this share of its labels is expected to change with new counts.
_UNSURE = 0.2
#: The share at which a domain fills a section, or a section holds a domain.
_NEARLY_ALL = 0.9
_MOST_FACTORS, _MOST_SECTIONS = 8, 24


def factors(part: Part) -> None:
    """Show the smooth programmes. They are a means to the domains, and no finding themselves."""
    explained = part.result["variance_explained"]
    part.tables["factor_loadings"] = get.factor_loadings(part.adata, key=part.key)
    part.finding = (
        f"{counted(len(explained), 'smooth factor')}, shared by {len(part.result['genes']):,} "
        f"genes, explain{'s' * (len(explained) == 1)} {explained.sum():.0%} of their variance."
    )
    part.is_headline = False
    shown = range(min(len(explained), _MOST_FACTORS))
    if len(shown) < len(explained):
        part.aside = f"The first {len(shown)} are shown."
    part.show(
        pl.spatial_factors,
        "A factor is a pattern that many genes share; the domains are found from them. Red and "
        "blue are its two ends, and which is which is arbitrary.",
        factors=shown,
        uncertainty=len(explained) * part.n_sections <= 4,
    )
    means = part.adata.obsm[f"X_{part.key}"].T
    in_clearest_sections(part, lambda: [signed_map(f"Factor {k}", means[k]) for k in shown])
    part.show(
        pl.factor_loadings,
        "Red genes are high where the factor is red, and blue ones where it is blue.",
        factors=shown,
        n_genes=8,
        n_columns=4,
    )


def domains(part: Part) -> None:
    """Count the domains, and name those that are unsure."""
    part.add_location_table(part.key, f"{part.key}_uncertainty")
    labels, uncertainty = part.adata.obs[part.key], part.adata.obs[f"{part.key}_uncertainty"]
    if "n_domains_probabilities" in part.result:
        part.choices.append("The number of domains was chosen from the data; `n_domains=` sets it.")
    if labels.nunique() == 1:
        part.finding = "The tissue shows no distinct domains, at most smooth gradients."
        levels = part.adata.obsm.get(f"{part.key}_levels")
        if levels is not None and levels.shape[1] >= 4:
            caption = (
                "Four parts, if the tissue is divided regardless. Their borders are arbitrary."
            )
            part.show(pl.spatial_domains, caption, n_domains=4)
        return
    part.finding = (
        f"The tissue divides into {counted(labels.nunique(), 'domain')}; "
        f"{np.mean(uncertainty.dropna() <= 0.1):.0%} of locations are at least 90% sure of theirs."
    )
    _doubt_the_sections(part)
    changing = uncertainty.groupby(labels, observed=True).mean().rename(index=str)
    unsure, caption = changing[changing > _UNSURE], "Domains: regions of like expression."
    part.lead = Lead(lead_map(part, part.key, caption), part.key, unsure.index)
    if len(unsure):
        shares = listed(f"{share:.0%} of domain {name}" for name, share in unsure.items())
        part.doubts.append(f"Measured again, about {shares} would get another label.")
    _doubt_the_number(part)
    if part.n_sections > 6:
        caption = "The domains of the cohort."
        part.figures.append(label_map(part, part.key, part.key, caption, _MOST_SECTIONS))
        return
    part.show(
        pl.spatial_domains,
        "Domains, and the chance that a location would get another if it were measured again.",
    )


def _doubt_the_number(part: Part) -> None:
    if (votes := part.result.get("n_domains_probabilities")) is None:
        return
    numbers = votes["n_domains"]
    share = votes["probability"][numbers == part.result["params"]["n_domains"]].sum()
    if share <= 2 / 3:
        part.doubts.append(
            f"The number of domains is not settled: {share:.0%} of repeated fits prefer it, and "
            f"they range from {numbers.min()} to {numbers.max()}."
        )


def _doubt_the_sections(part: Part) -> None:
    if part.n_sections < 2:
        return
    obs = part.adata.obs
    sizes = pd.crosstab(obs[part.key], obs[part.result["params"]["library_key"]])
    filled = np.sum(sizes.max() > _NEARLY_ALL * sizes.sum())
    holders = sizes[sizes.max(axis=1) > _NEARLY_ALL * sizes.sum(axis=1)].idxmax(axis=1)
    if filled > part.n_sections / 2:
        part.doubts.append(
            f"{filled} of the {part.n_sections} sections lie almost wholly in one domain, so "
            "these tell samples apart rather than regions. "
            "`section_means='batch'` looks within sections."
        )
    elif len(holders) and part.n_sections > 2:
        places = listed(f"domain {name} in {section}" for name, section in holders.items())
        part.doubts.append(f"Found in one section alone, and so perhaps an artefact: {places}.")


def markers(part: Part) -> None:
    """List each domain with its size and the genes that are surely high in it."""
    table = part.tables[part.key] = get.domain_markers(part.adata, key=part.key)
    high = table[table["lower"] > 0]
    part.is_headline = False  # they stand beside the map
    if high.empty or table["domain"].nunique() == 1:
        return
    firsts = leading(high["gene"], high["domain"], 1)
    named = listed((f"{gene} ({name})" for name, gene in firsts.items()), 12)
    part.finding = f"The leading markers are {named}."
    rows = pd.DataFrame(index=pd.Index(table["domain"].unique().astype(str), name="Domain"))
    if (groupby := part.result["params"]["groupby"]) in part.adata.obs:
        shares = part.adata.obs[groupby].value_counts(normalize=True)
        rows["Share"] = shares.rename(index=str).map(percent)
    rows["Highest genes"] = leading(high["gene"], high["domain"].astype(str), 6)
    part.excerpt = rows.fillna("none").reset_index()
    part.markers[groupby] = dict(rows["Highest genes"].fillna("none").items())
    part.show(pl.domain_markers, "The genes that mark each domain, with credible intervals.")
