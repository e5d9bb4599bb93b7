"""The study: its sections, replicates, conditions, cell types and counts, and every guess."""
