"""What a result says of a point's method, and of why it fell short. Users' results hold these."""

COUNTING, STEERING, TILTING = METHODS = "counting", "steering", "importance sampling"

HEAVY_TAIL = "the importance weights failed the check for a heavy tail"
BELOW_BOUND = "the estimate is below the exact probability of a single error"
FEW_WEIGHTS = "a few weights carry the estimate"
NO_FAILURES = "the link did not fail even on the worst fades that were found"
CONTRADICTED = "the link fails on ordinary fades more often than its bad fades explain"
MISJUDGED = "a cause that was learned does not strike where it should"
UNEXPLAINED = "the link fails on a null that no cause explains"
# With one of these, a rate that was not counted may be far too low.
DOUBTS = HEAVY_TAIL, BELOW_BOUND, FEW_WEIGHTS, NO_FAILURES, CONTRADICTED, MISJUDGED, UNEXPLAINED

NORMALIZED = "normalised"
FADES = {True: NORMALIZED, False: "as drawn", None: "not known"}  # By whether they are normalised.
