"""``python -m spatialbayes``."""

from .cli import main

raise SystemExit(main())
