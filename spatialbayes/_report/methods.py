"""A methods paragraph, from the settings that were stored."""

import platform
import re
from importlib.metadata import version
from typing import Any

import numpy as np

from .. import __version__
from .._runtime.references import reference
from .parts import Part

_TRANSFORMS = {
    "pearson": "negative-binomial Pearson residuals",
    "anscombe": "Anscombe-transformed counts",
    "deviance": "binomial deviance residuals",
    "log": "log-normalised counts",
    "regress": "the values as given, less a linear spline of log depth",
    "none": "the values as given",
}
_CHAINS = "{n_chains} chain(s) of {n_draws} draws after {n_warmup} warm-up steps"
_SENTENCES = {
    "tl.spatial_de": "Spatially variable genes were found with the Gaussian-process model of "
    "SpatialDE (Svensson et al. 2018) on {response}{compressed}, by a {test_name} test with "
    "{adjustment} q-values below {fdr:g}.",
    "tl.boost_gp": "Counts were modelled with the zero-inflated negative-binomial process of "
    "BOOST-GP (Li et al. 2021), fitted by {method_name}.",
    "tl.spatial_factors": "{n_factors} spatial and {n_nonspatial} non-spatial factors of "
    "{response} were fitted with the model of ProjMC² (Zhang 2025), {how}.",
    "tl.spatial_domains": "{n_domains} domain(s) came from Gaussian mixtures of the embedding, "
    "with a spatial prior of strength {spatial_prior:g}.",
    "tl.coexpression_network": "Network edges are partial correlations from a joint model of gene "
    "and cell covariance (Chakrabarti et al. 2024).",
    "tl.joint_covariance": "The joint covariance of {response} was {how}.",
    "tl.covariance_clusters": "Locations were clustered by k-means on {how}.",
    "tl.expression_patterns": "Genes were grouped {how}, around {n_patterns} Gaussian-process "
    "pattern(s) like those of SpatialDE (Svensson et al. 2018).",
    "tl.gene_modules": "{n_modules} gene module(s) of {response} came {how}, each with the "
    "covariance of SR-GMM (Sottosanti et al. 2025).",
    "tl.cell_type_spatial_de": "Genes were tested within the cell types of “{cell_type_key}” by "
    "score tests at several length scales, with Benjamini–Hochberg adjustment over all pairs.",
    "tl.compare_conditions": "The conditions of “{condition_key}” were compared with each "
    "“{replicate_key}” as one replicate, by weighted linear models with variances moderated across "
    "features (Smyth 2004; Ignatiadis and Sen 2023), and Benjamini–Hochberg adjustment within each "
    "question.",
    "tl.enrichment": "Gene sets were tested by Fisher's exact test, with Benjamini–Hochberg "
    "adjustment.",
}
_HALVES = "the consensus of 62 halves of the tissue"
#: Each tool's methods. The first is that of format 1, which names none.
_METHODS = {
    "tl.spatial_factors": {"mcmc": f"in {_CHAINS}", "variational": "by variational EM"},
    "tl.joint_covariance": {
        "mcmc": f"sampled in {_CHAINS}",
        "fast": "averaged over two short chains, until it had settled",
    },
    "tl.covariance_clusters": {
        "spectral": "a spectral embedding of their correlation",
        "profiles": "their expression, summed with that of correlated locations",
    },
    "tl.expression_patterns": {"variational": "by variational EM", "consensus": f"by {_HALVES}"},
    "tl.gene_modules": {
        "stochastic_em": "from stochastic EM",
        "consensus": f"from {_HALVES}",
        "range": "from a mixture of stationary kernels",
    },
}
_CITED = {
    "Svensson": "Svensson2018",
    "Li et al": "Li2021",
    "(Zhang": "Zhang2025",
    "Chakrabarti": "Chakrabarti2024",
    "Sottosanti": "Sottosanti2025",
    "Smyth": "Smyth2004",
    "Ignatiadis": "Ignatiadis2023",
    "Benjamini": "Benjamini1995",
}


def _how(tool: str, params: dict[str, Any]) -> str:
    ways = _METHODS.get(tool, {"": ""})
    return ways.get(params.get("method", ""), next(iter(ways.values()))).format(**params)


def _sentence(part: Part) -> str:
    params = part.result["params"]
    sentence = _SENTENCES[part.result["tool"]].format(
        **params,
        response=_TRANSFORMS.get(params.get("transform"), ""),
        test_name="score" if params.get("test") == "score" else "likelihood-ratio",
        adjustment="Storey" if params.get("correction") == "storey" else "Benjamini–Hochberg",
        method_name="MCMC" if params.get("method") == "mcmc" else "Laplace's approximation",
        how=_how(part.result["tool"], params),
        compressed=" of compressed counts" * (params.get("transform") == "pearson"),
    )
    return re.sub(r"\b(1 [\w -]+)\(s\)", r"\1", sentence).replace("(s)", "s")


def _shown(value: Any) -> str:
    return ", ".join(map(str, np.ravel(value))) if np.ndim(value) else str(value)


def methods(parts: list[Part]) -> dict[str, Any]:
    """Return the paragraph, its citations, all settings and the versions."""
    # In the order of the analysis, which is not the page's.
    steps = [part for tool in _SENTENCES for part in parts if part.result["tool"] == tool]
    sentences = dict.fromkeys(map(_sentence, steps))
    text = " ".join([f"The analysis used spatialbayes {__version__}.", *sentences])
    packages = ("anndata", "scanpy", "numpy", "scipy", "numba")
    return {
        "text": text,
        "citations": [reference(key) for name, key in _CITED.items() if name in text],
        "settings": {
            part.key: "; ".join(
                f"{k} = {_shown(v)}"
                for k, v in sorted(part.result["params"].items())
                if k not in ("guesses", "unmeasured_genes")
            )
            for part in parts
        },
        "versions": [
            f"Python {platform.python_version()}",
            *(f"{p} {version(p)}" for p in packages),
        ],
    }
