"""Words that the methods of several tools share."""

CHAINS = "{n_chains} chain(s) of {n_draws} draws after {n_warmup} warm-up steps"
CONSENSUS = "consensus clustering (spherical k-means in 62 halves of the tissue)"
