"""Logs of viewed slots only, through a night. `tests/core` has the statistics."""

import pytest

from tests.jobs.logs import DAY, base_log, configure, row, write


def test_slates_are_padded_to_the_slots_served_and_a_wrong_number_is_refused(ope, tmp_path):
    shown = base_log().iloc[:3].assign(target=[0.6, 0.5, 0.2], click=[0, 1, 0])
    policies = {
        "new": {"kind": "softmax", "score": "score"},
        "logged": {"kind": "logged", "conditional": "target"},
    }
    path = write(tmp_path, shown, log={"viewed_only": True, "slots": 3}, policies=policies)
    result = ope("run", path, "--date", DAY, "--json").json
    for policy in policies:
        # The click has the weight 1.8, and the slate that ended above it keeps its 0.6.
        found = row(result, "estimates", policy=policy, estimator="snrips")
        assert found["value"] == pytest.approx(1.8 / (1.8 + 0.6))
    assert "viewed" in row(result, "omitted", policy="new", estimator="iips")["reason"]

    refused = ope("run", configure(tmp_path, log={"slots": 1}), "--date", DAY)
    assert refused.status == 2
    assert "`impressions.slots` is 1" in refused.err
