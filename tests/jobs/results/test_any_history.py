"""Random edits, reruns, failures and gaps, against a ledger of what each night was run with."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pytest

from ope_jobs.base.errors import InputError
from ope_jobs.results.history import History
from ope_jobs.review.step import make_review
from tests.jobs.review.nights import configure, day, store_night

NIGHTS = 6


@dataclass(frozen=True)
class Settings:
    version: str = "a"
    logger: float = 1.0
    q_model: str = "default"
    column: str = "product"
    window: str = "30m"
    top_k: int = 30
    code: str = "one"
    retries: int = 1

    def write(self, folder):
        (folder / "mine.py").write_text(f"# {self.code}")
        return configure(
            folder,
            impressions={
                "path": "a",
                "propensity": "conditional",
                "columns": {"item": self.column},
            },
            clicks={"path": "b", "window": self.window},
            logging={
                "arm": "control",
                "version": self.version,
                "policy": {"kind": "softmax", "score": "score_live", "temperature": self.logger},
            },
            policies={
                "scored": {"kind": "softmax", "score": "score_new", "top_k": self.top_k},
                "coded": {"kind": "python", "class": "mine:Mine", "file": "mine.py"},
            },
            metrics={"clicks": {}},
            q_model=self.q_model,
            schedule={"retries": self.retries},
            review={"horizon": 2, "windows": [28]},
        )

    def of(self, policy):
        own = self.top_k if policy == "scored" else self.code
        return own, self.version, self.logger, self.q_model, self.column, self.window


EDITS = {
    "version": ["a", "b"],
    "logger": [1.0, 2.0],
    "q_model": ["default", "zero"],
    "column": ["product", "sku"],
    "window": ["30m", "1h"],
    "top_k": [30, 40],
    "code": ["one", "two"],
    "retries": [1, 2],
}
POLICIES = ("scored", "coded")


@pytest.mark.parametrize("seed", range(4))
def test_no_verdict_rests_on_a_night_that_no_longer_matches(home, tmp_path, seed):
    rng, settings, ledger, cleared = np.random.default_rng(seed), Settings(), {}, 0
    for _ in range(16):
        if rng.random() < 0.4:
            name = rng.choice(list(EDITS))
            settings = replace(settings, **{name: EDITS[name][rng.integers(2)]})
        config = settings.write(tmp_path)
        number, one = int(rng.integers(NIGHTS)), [POLICIES[rng.integers(2)]]
        mishap = [{}, {}, {}, {"blocked": True}, {"failing": one}, {"only": one}, None]
        if (options := mishap[rng.integers(len(mishap))]) is not None:
            with suppress(InputError):  # one policy cannot join a night of other metrics
                record = store_night(config, number, arm_runs=None, **options)
                History(config, keep=True).points(record)
                ran = set(options.get("only", POLICIES)) - set(options.get("failing", ()))
                kept = ledger.get(number, {}) if "only" in options else {}
                fresh = kept | {policy: settings.of(policy) for policy in ran}
                ledger[number] = {} if "blocked" in options else fresh

        if ledger:
            policy = POLICIES[rng.integers(2)]
            review = make_review(config, day(0), day(NIGHTS - 1), policy)
            for row in review.policies:
                nights = [(night - day(0)).days for night in row.nights]
                assert len({ledger[number][row.policy][:-1] for number in nights}) <= 1
            matching = [n for n in sorted(ledger) if ledger[n].get(policy) == settings.of(policy)]
            current = bool(matching) and matching[-1] >= NIGHTS - 3
            assert review.required.met == current, review.required.reasons
            if current:
                (decision,) = [row for row in review.decisions if row.policy == policy]
                assert decision.nights == len(matching)
                cleared += 1
    assert cleared
