import sys

from tests.benchmarks.further import further
from tests.benchmarks.metrics import binary, hierarchical, metrics, scaling, search
from tests.benchmarks.rates import rates
from tests.benchmarks.reading import reading
from tests.benchmarks.report import report

PARTS = {
    part.__name__: part
    for part in [metrics, search, hierarchical, scaling, binary, further, reading, rates, report]
}

for name in sys.argv[1:] or PARTS:
    if name not in PARTS:
        sys.exit(f"The parts are: {', '.join(PARTS)}")
    PARTS[name]()
