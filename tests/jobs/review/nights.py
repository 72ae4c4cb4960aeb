"""Stored nights of a simulated shop. ope_core tallies them here, in place of Spark's workers.

The policies are fetched, and the record is made, by the code of a real night.
"""

from dataclasses import replace
from datetime import date, timedelta
from functools import cache
from types import SimpleNamespace

import numpy as np
import yaml

from ope_core import Softmax
from ope_core.diagnostics.findings import Finding
from ope_core.diagnostics.support import tally_support
from ope_core.q import fit_q
from ope_core.scoring import tally_logged, tally_policies
from ope_core.simulate.shop import Shop
from ope_jobs.config import load_config
from ope_jobs.night.finish import Outputs, finish
from ope_jobs.night.prepared import metrics_of
from ope_jobs.night.validate.step import Validation
from ope_jobs.policies.roster import Roster
from ope_jobs.store.checks import as_check
from ope_jobs.store.nights import Store
from ope_jobs.store.record import load_record
from ope_jobs.store.tallies import dump_tallies, load_tallies, policy_of

FIRST = date(2026, 3, 2)
DEVICES = ("desktop", "phone", "tablet")
POLICIES = {
    "new": {"kind": "softmax", "score": "score_new", "arm": "treatment"},
    "bargains": {"kind": "softmax", "score": "score_bargains"},
    "retrained": {"kind": "softmax", "score": "score_retrained"},
}
METRICS = {"clicks": {}, "revenue": {"reward": "revenue", "tolerated_loss": 0.02}}
BLOCK = Finding(
    "mean_weight", 1.67, None, 1.1, "block", "The propensities contradict what was shown."
)
SHOP = Shop()


def day(number):
    return FIRST + timedelta(days=number)


def configure(folder, **sections):
    settings = {
        "name": "shop",
        "impressions": {"path": "impressions", "propensity": "conditional"},
        "candidates": {"path": "candidates"},
        "logging": {"arm": "control"},
        "policies": POLICIES,
        "metrics": METRICS,
        "review": {"horizon": 3},
    }
    path = folder / "ope.yaml"
    path.write_text(yaml.safe_dump(settings | sections, sort_keys=False))
    return load_config(path)


def store_night(config, number, slates=2000, blocked=False, only=(), failing=(), **world):
    """`only` is as --policy, `failing` policies fail, and `world` is passed to `_tallies`."""
    roster = Roster.fetch(config, only or config.targets)
    roster = roster.without(dict.fromkeys(failing, "the model needs 'price'"))
    # A policy without a score column stands for one that ranks as score_new does.
    targets = [(n, s.score or "score_new", s.temperature[0]) for n, s in config.targets.items()]
    measured = tuple(metrics_of(config).items())
    tallies, segments, arms = _tallies(
        day(number), slates, tuple(targets), measured, tuple(config.segments), **world
    )

    def build(folder):
        folder.write("tallies.zip", tallies)
        folder.write("segments.zip", segments)
        folder.write("expectations.json", b"{}")
        folder.write("data_docs.html", b"")
        if only:
            own = load_tallies(folder, "tallies.zip", lambda key: policy_of(key) in (None, *only))
            folder.write("tallies.zip", dump_tallies(own))
        return {}

    night = Store(config).night(day(number))
    output = night.publish("estimates", None, build)
    inputs = [{"section": "impressions", "location": "log", "version": None}]
    counts = {"slates": slates, "used_slates": slates, "unusable_propensities": 0}
    stored = SimpleNamespace(
        summary=SimpleNamespace(counts=counts, arms=arms, rewards={}),
        info=SimpleNamespace(notes=[], inputs=inputs, dated=True),
        layout=SimpleNamespace(slot_level=False),
        is_provisional=lambda _: False,
        has_all_rewards=True,
    )
    checks = [as_check(BLOCK, None, False)] * blocked
    validation = replace(output, info=Validation(checks=checks, rate=0.6, unlogged=0, segments=[]))
    base = load_record(Store(config), day(number)) if only else None
    outputs = Outputs(stored, validation, None, output)
    return finish(night, outputs, roster, base if base and base.usable else None)


def _requests(when, size, live="live"):
    """`live` is the shop's ranker whose scores fill the column score_live."""
    rng = np.random.default_rng([when.toordinal(), 0])
    requests = SHOP.requests(size, rng)
    old, better = requests.scores["live"], requests.scores["better"]
    scores = {
        "score_live": {"live": old, "sharper": 2 * better}[live],
        "score_new": better,
        "score_bargains": (old + better) / 2 - 2.1 * np.log(requests.prices),
        "score_retrained": old + 0.4 * rng.standard_normal(old.shape),
    }
    return replace(requests, scores=scores)


@cache
def _tallies(
    when,
    size,
    targets,
    measured,
    columns,
    arm_runs="score_new",
    devices=DEVICES,
    worth=1,
    live="live",
):
    """`arm_runs` is what the treatment arm really serves, or None for a night without it.

    `worth` multiplies every reward.
    """
    requests = _requests(when, size, live)
    scores, rng = requests.scores, np.random.default_rng(when.toordinal())
    treated = (requests.users % 4 == 0) & bool(arm_runs)
    served = np.where(treated[:, None], scores[arm_runs or "score_live"], scores["score_live"])
    slates = SHOP.serve(requests, Softmax(served), rng)
    slates = slates.replace(rewards={name: worth * r for name, r in slates.rewards.items()})
    metrics = dict(measured)
    policies = {name: Softmax(scores[score], heat) for name, score, heat in targets}
    logger = Softmax(scores["score_live"])
    q = _model(targets, measured) if worth == 1 else fit_q(slates, policies, metrics)

    def of(mask):
        rows = np.flatnonzero(mask)
        part, own = slates.take(rows), {name: p.take(rows) for name, p in policies.items()}
        found = tally_policies(part, own, metrics, q, logger.take(rows))
        tallies = {("policy", *key): tally for key, tally in found.items()}
        for name, policy in own.items():
            tallies["support", name] = tally_support(part, policy, logger.take(rows), probes=False)
        return tallies

    whole, segments, arms = of(~treated), {}, {}
    for arm, mask in (("control", ~treated), ("treatment", treated)):
        if mask.any():
            arms[arm] = {"used": int(mask.sum())}
            for name, tally in tally_logged(slates.take(np.flatnonzero(mask)), metrics).items():
                whole["arm", arm, name] = tally
    for column in columns:
        for code, device in enumerate(devices):
            found = of(~treated & (requests.context[:, 2] == code))
            segments |= {(column, device, *key): tally for key, tally in found.items()}
    return dump_tallies(whole), dump_tallies(segments), arms


@cache
def _model(targets, measured):
    """One model for all nights, fitted on a day of its own."""
    requests = _requests(date(2026, 1, 1), 1500)
    slates = SHOP.serve(requests, Softmax(requests.scores["score_live"]), np.random.default_rng(0))
    policies = {name: Softmax(requests.scores[score], heat) for name, score, heat in targets}
    return fit_q(slates, policies, dict(measured))


def one(rows, **wanted):
    (found,) = [row for row in rows if wanted.items() <= row.items()]
    return found


SCRIPT = '<img src=x onerror="document.title=1">|*a*\n# [b](//c)'
FORMULA = "=1+1"
METRIC = "ndcg@10 </style>`"
SEGMENTS = ("@sum(1)", "{{ 7*7 }} 'é' \u202e", "../" + "long" * 40)


def hostile(folder):
    """A config whose every name is markup, a formula or a path, and one night of it."""
    config = configure(
        folder,
        policies={SCRIPT: POLICIES["new"], FORMULA: POLICIES["retrained"]},
        metrics={METRIC: {"tolerated_loss": 0.1}},
        segments=["-2+3"],
    )
    return config, store_night(config, 0, devices=SEGMENTS)
