import sys

from tests.benchmarks.metrics import metrics

PARTS = {part.__name__: part for part in [metrics]}

for name in sys.argv[1:] or PARTS:
    if name not in PARTS:
        sys.exit(f"The parts are: {', '.join(PARTS)}")
    PARTS[name]()
