"""Run the named studies, or all of them, and print their tables as Markdown."""

import subprocess
import sys
from importlib import import_module

from .common import machine

STUDIES = {
    "core": ["speed", "compilation"],
    "spatial_de": ["bulb_speed", "large_speed", "calibration", "accuracy"],
    "inputs": ["score_nulls", "count_nulls", "agreement", "shared_tissues", "cost"],
    "power": ["planted", "ranking"],
    "boost_gp": ["scenarios", "shared_simulations", "nulls", "agreement", "bulb", "large"],
    "joint": ["speed", "tables", "recovery", "false_edges", "mice"],
    "modules": ["speed", "tissue", "large_patterns", "classes", "experiments", "counts"],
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
    "conditions": [
        "real_nulls",
        "simulated_nulls",
        "power",
        "other_changes",
        "own_domains",
        "mice",
        "speed",
    ],
    "cell_types": ["nulls", "power", "wrong_labels", "real_cells", "spots", "speed"],
    "reading": ["gem", "bins_from_disk"],
    "large_data": ["from_disk", "workers", "report"],
    "scaling": ["hardware", "threads", "sizes"],
    "picture": ["readme"],
}


def main(wanted):
    known = [f"{module}.{study}" for module, studies in STUDIES.items() for study in studies]
    chosen = [name for name in known if not wanted or {name, name.split(".")[0]} & set(wanted)]
    if not chosen:
        raise SystemExit(f"Choose among: {', '.join(known)}")
    if len(chosen) > 1:  # a process each, so that one study's memory is not counted in the next
        return max(subprocess.call([sys.executable, "-m", "benchmarks", name]) for name in chosen)
    module, study = chosen[0].split(".")
    import_module("scanpy").settings.verbosity = 0  # no progress bars among the tables
    print(f"\n## {chosen[0]} ({machine()})")
    getattr(import_module(f"benchmarks.{module}"), study)()
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
