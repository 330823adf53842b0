"""Record the cases that have no recorded values yet: ``python -m tests.regression.record``.

Values that are already recorded stay as they are. To accept a deliberate change of a result,
delete that case's line from recorded.json first.
"""

import json
from pathlib import Path

from tests.regression.cases import CASES, observe

PATH = Path(__file__).with_name("recorded.json")


def recorded():
    return json.loads(PATH.read_text())


def main():
    known = recorded()
    lines = []
    for name in CASES:
        values = known[name] if name in known else observe(name)
        lines.append(f'"{name}":{json.dumps(values, separators=(",", ":"))}')
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
