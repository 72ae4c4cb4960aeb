"""Do a handful of users carry a lift? One large order should not decide a launch."""

import numpy as np

from ope_core.data.arrays import Array
from ope_core.diagnostics.findings import Finding

HANDFUL = 10  # buckets at most, and at most a tenth of those in use
CARRY = 0.5  # of the lift
OUTLYING = 3.0  # times the standard error of all the other buckets together


def concentration(lift: float, deviations: Array) -> Finding | None:
    """A warning, or None. `deviations` are the jackknife's: what each bucket adds to the lift.

    A lift near 0 is always outweighed by a few users, so these must also stand out from the rest.
    The message counts one user for each such bucket, which is nearly always right.
    """
    ranked = deviations[np.argsort(-np.abs(deviations))]
    for count in range(1, min(HANDFUL, len(ranked) // 10) + 1):
        moved = float(ranked[:count].sum())
        carries = lift and abs(moved) > CARRY * abs(lift)
        if carries and abs(moved) > OUTLYING * ranked[count:].std() * len(ranked) ** 0.5:
            who = "one user" if count == 1 else f"{count} users"
            message = (
                f"A handful of users carry the lift: without about {who} it would be "
                f"{lift - moved:+.3g}, not {lift:+.3g}. Look for bots or very large rewards, and "
                "consider a `cap` on the metric."
            )
            return Finding("few_users_carry_lift", abs(moved / lift), None, CARRY, "warn", message)
    return None
