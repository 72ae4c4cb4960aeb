import numpy as np
import pytest

from ope_core import Slates, Softmax
from ope_core.diagnostics.calibration import judge_propensities, tally_propensities
from ope_core.diagnostics.support import tally_support
from ope_core.inference.tally import Tally

N, SLOTS = 6000, 4
TARGET = Softmax([1.0, 1.0, 1.0, 0.0, 0.0, 0.0])


def findings(lengths, parts=1, scale=1.0, declared=False, **fields):
    """Phones have another logger than desktops. `lengths` is of the items, phones and chance."""
    rng = np.random.default_rng(0)
    phone = rng.random(N) < 0.5
    logger = Softmax(np.outer(np.where(phone, 1.0, -1.0), TARGET.scores))
    blank = Slates(np.zeros((N, SLOTS)), np.zeros((N, SLOTS)), n_candidates=6, **fields)
    items = logger.sample(blank, rng.random((N, SLOTS)))
    kept = np.arange(SLOTS) < lengths(items, phone, rng.random(items.shape))[:, None]
    slates = blank.replace(items=np.where(kept, items, -1))
    slates = slates.replace(propensities=scale * logger.conditionals(slates))
    log, support = Tally(), Tally()
    for rows in np.split(np.argsort(slates.lengths), parts):
        log += tally_propensities(slates.take(rows), logger.take(rows) if declared else None)
        support += tally_support(slates.take(rows), TARGET)
    return {finding.name: finding for finding in judge_propensities(log, {"t": support})}


def by_device(items, phone, chance):
    return np.where(phone, 1, 3) + (chance[:, 0] < 0.5)


def by_items(items, phone, chance):
    return 1 + np.logical_and.accumulate(chance > np.where(items < 3, 0.6, 0.1), axis=1).sum(axis=1)


def test_lengths_that_follow_the_items_block_however_the_log_is_split():
    whole, split = (findings(by_items, parts)["slate_lengths"] for parts in (1, 4))
    assert (whole.passed, whole.consequence) == (False, "block")
    assert "viewed_only" in whole.message
    assert split.observed == pytest.approx(whole.observed)


@pytest.mark.parametrize("scale", [1.0, 0.5])
def test_lengths_that_follow_the_device_pass_even_with_propensities_too_small(scale):
    assert findings(by_device, scale=scale)["slate_lengths"].passed


def test_there_is_nothing_to_test_at_one_length():
    assert "slate_lengths" not in findings(lambda items, *_: np.full(N, SLOTS))


def test_a_declared_log_passes_every_check():
    found = findings(by_items, declared=True, viewed_only=True)
    assert "propensities_match_shown" in found
    assert all(finding.passed for finding in found.values())
