"""A made-up wing, to stand in for your solver. Arguments: mesh, sweep, twist."""

import json
import math
import sys

mesh, sweep, twist = sys.argv[1], float(sys.argv[2]), float(sys.argv[3])
lift = (0.52 + 0.04 * twist) * math.cos(math.radians(sweep))
drag = 0.008 + 0.03 * lift**2 + 0.01 * math.exp(-sweep / 8) + 0.0003 * (twist + 1) ** 2
if mesh == "coarse":
    lift, drag = 1.04 * lift, 0.85 * drag + 0.00004 * sweep
print(json.dumps({"drag": drag, "lift": lift}))
