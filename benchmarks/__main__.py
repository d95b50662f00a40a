"""python -m benchmarks [NAME ...]"""

import importlib
import sys

NAMES = [
    "placebo",
    "placebo_others",
    "accuracy",
    "boosted",
    "private",
    "ordinary",
    "reading",
    "fuzzing",
    "audit",
    "upload_audit",
    "verdicts",
    "real_tariffs",
    "smoothing",
    "names",
    "reviews",
    "noise",
    "coverage",
    "paper",
    "groups",
    "neural",
    "parity",
    "whole_run",
    "ready",
    "speed",
    "quotes",
    "sign_in",
    "bad_tokens",
    "kills",
    "scale",
    "large_book",
    "cluster",
    "territory_run",
    "many_territories",
    "name_upload",
    "self_reports",
]

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"Unknown benchmark {', '.join(unknown)}. Choose from {', '.join(NAMES)}.")
for name in sys.argv[1:] or NAMES:
    print(f"\n## {name}", flush=True)
    importlib.import_module(f"benchmarks.{name}").main()
