"""Run the named studies, or all of them, print their tables, and record them for the manual."""

import argparse
import os
import subprocess
import sys
import time
from importlib import import_module
from pathlib import Path

from . import figures, manual, tables

STUDIES = {
    "core": ["speed"],
    "spatial_de": ["bulb_speed", "large_speed", "calibration", "many_sections", "accuracy"],
    "inputs": ["score_nulls", "count_nulls", "agreement", "shared_tissues"],
    "power": ["planted", "ranking"],
    "against_sonic": ["speed", "calibration", "planted", "ranking"],
    "boost_gp": ["scenarios", "shared_simulations", "nulls", "agreement", "bulb", "large"],
    "joint": ["speed", "tables", "recovery", "false_edges", "mice"],
    "modules": ["speed", "tissue", "large_patterns", "classes", "experiments", "counts"],
    "periodic": ["simulated", "tissues"],
    "replication": ["groups", "probabilities", "modules", "edges", "causes", "clusters"],
    "factors": ["simulation", "rotation", "speed"],
    "domains": [
        "peers",
        "accuracy",
        "halves",
        "chains",
        "held_out",
        "sections",
        "convergence",
        "speed",
    ],
    "cohorts": ["accuracy", "peers", "cuts", "nests", "niches", "constants", "speed"],
    "transfer": ["left_out", "foreign", "halves"],
    "conditions": [
        "real_nulls",
        "simulated_nulls",
        "power",
        "other_changes",
        "own_domains",
        "mice",
        "speed",
    ],
    "scores": ["nulls", "conditions", "planted"],
    "regression": [
        "spot_nulls",
        "cell_nulls",
        "type_nulls",
        "cohort_nulls",
        "share_nulls",
        "broad_terms",
        "planted",
        "against_spreg",
        "against_pace",
        "conditions",
        "markers",
        "biology",
        "dense",
        "speed",
    ],
    "colocalization": [
        "gene_nulls",
        "type_nulls",
        "cohort_nulls",
        "planted",
        "random_groups",
        "thinning",
        "biology",
        "speed",
    ],
    "cell_types": ["nulls", "power", "wrong_labels", "real_cells", "spots", "speed"],
    "foreign": [
        "leakage",
        "real_markers",
        "shared_genes",
        "planted_in_real_counts",
        "conditions",
        "tumour_spots",
        "constants",
    ],
    "constants_genes": ["constants"],
    "constants_groups": ["constants"],
    "constants_guards": ["constants"],
    "reading": ["positions", "gem", "bins_from_disk"],
    "large_data": ["from_disk", "density", "rare_paths", "workers", "report"],
    "command": ["slides", "first_run"],
    "scaling": ["threads", "sizes"],
    "picture": ["readme"],
}


NAMES = [f"{module}.{study}" for module, studies in STUDIES.items() for study in studies]


def record(name, study, path):
    """Run a study, and store what it reports unless it fails."""
    entry, start = figures.provenance(), time.perf_counter()
    figures.load(path)  # a damaged file should stop a study at its start
    print(f"\n## {name} ({entry['machine']})", flush=True)
    tables.BLOCKS.clear()
    tables.PEERS.clear()
    study()
    entry["seconds"] = round(time.perf_counter() - start)
    entry["peers"] = figures.peer_versions(tables.PEERS)
    if tables.BLOCKS:
        figures.store(name, entry | {"blocks": tables.BLOCKS}, path)


def _parser():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("studies", nargs="*", help="such as power.planted, or power for all of its")
    parser.add_argument(
        "--figures",
        type=Path,
        default=os.environ.get("SPATIALBAYES_FIGURES") or figures.FIGURES,
        help="the file of figures (default: SPATIALBAYES_FIGURES, or benchmarks/figures.json)",
    )
    parser.add_argument(
        "--manual",
        action="store_true",
        help="rewrite the tables of docs/benchmarks.md from that file, after any named studies",
    )
    return parser


def main(arguments=None):
    parser = _parser()
    options = parser.parse_args(arguments)
    wanted, path, failed = set(options.studies), options.figures.resolve(), []
    if unknown := wanted - {*NAMES, *STUDIES}:
        parser.error(f"No study {', '.join(sorted(unknown))}. Choose among: {', '.join(NAMES)}")
    chosen = [name for name in NAMES if {name, name.split(".")[0]} & wanted]
    if not wanted and not options.manual:
        chosen = NAMES
    if len(chosen) == 1:
        module, study = chosen[0].split(".")
        import_module("scanpy").settings.verbosity = 0  # no progress bars among the tables
        record(chosen[0], getattr(import_module(f"benchmarks.{module}"), study), path)
    else:  # a process each, so that one study's memory is not counted in the next
        command = [sys.executable, "-m", "benchmarks", "--figures", path]
        failed = [name for name in chosen if subprocess.call([*command, name])]
    if options.manual:
        if not path.exists():
            parser.error(f"There is no file of figures at {path}.")
        manual.rewrite(figures.load(path))
    return f"These failed, and keep their figures: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
