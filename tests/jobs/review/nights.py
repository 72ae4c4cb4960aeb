"""Stored nights of the demo's shop, made by ope_core in this process and so without Spark."""

from datetime import date, timedelta
from functools import cache

import numpy as np
import yaml

from ope_core import Metric, Softmax
from ope_core.diagnostics.support import tally_support
from ope_core.q import fit_q
from ope_core.scoring import tally_logged, tally_policies
from ope_core.simulate.shop import Shop
from ope_jobs.cli.demo.logs import Traffic
from ope_jobs.config import load_config
from ope_jobs.store.nights import Store, fingerprint
from ope_jobs.store.record import load_record, metric_series
from ope_jobs.store.tallies import dump_tallies

FIRST = date(2026, 3, 2)
DEVICES = ("desktop", "phone", "tablet")
POLICIES = {
    "new": {"kind": "softmax", "score": "score_new", "arm": "treatment"},
    "bargains": {"kind": "softmax", "score": "score_bargains"},
    "retrained": {"kind": "softmax", "score": "score_retrained"},
}
METRICS = {"clicks": {}, "revenue": {"reward": "revenue", "tolerated_loss": 0.02}}
BLOCK = {
    "name": "mean_weight",
    "policy": None,
    "severity": "critical",
    "passed": False,
    "observed": 1.67,
    "low": None,
    "high": 1.1,
    "consequence": "block",
    "message": "The propensities contradict what was shown.",
}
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
    }
    path = folder / "ope.yaml"
    path.write_text(yaml.safe_dump(settings | sections, sort_keys=False))
    return load_config(path)


def store_night(config, number, slates=2000, blocked=False, sources=(), **world):
    """`world` is passed to `_tallies`. Returns the record."""
    targets = config.targets
    tallies, segments, arms = _tallies(
        day(number),
        slates,
        tuple((name, spec.score, spec.temperature[0]) for name, spec in targets.items()),
        tuple((name, spec.reward) for name, spec in config.metrics.items()),
        tuple(config.segments),
        **world,
    )

    def build(folder):
        folder.write("tallies.zip", tallies)
        folder.write("segments.zip", segments)
        folder.write("expectations.json", b"{}")
        return {
            "counts": {"slates": slates},
            "arms": arms,
            "logging_arms": ["control"],
            "checks": [BLOCK] if blocked else [],
            "notes": [],
            "inputs": [{"section": "impressions", "location": "log", "version": None}],
            "config": {"name": config.name},
            "policies": {
                name: {
                    "series": fingerprint(spec.score, spec.temperature),
                    "arm": spec.arm,
                    "spec": spec.model_dump(mode="json", exclude_defaults=True, by_alias=True),
                    "sources": list(sources),
                    "failure": None,
                }
                for name, spec in targets.items()
            },
            "metrics": {
                name: {"series": metric_series(config, name), "tolerated_loss": spec.tolerated_loss}
                for name, spec in config.metrics.items()
            },
            "diagnostics": {},
            "fitted_on": slates,
            "rate": 0.6,
            "slot_level": False,
            "dated": True,
        }

    Store(config).night(day(number)).publish("record", None, build)
    return load_record(Store(config), day(number))


def _requests(when, size):
    """The bargains are keener than the demo's, so that a few small nights show their cost."""
    requests = Traffic.of(when, size).requests
    requests.scores["score_bargains"] -= 0.6 * np.log(requests.prices)
    return requests


@cache
def _tallies(when, size, targets, rewards, columns, arm_runs="score_new", devices=DEVICES, worth=1):
    """`arm_runs` is what the treatment arm really serves, or None for a night without it.

    `worth` multiplies every reward.
    """
    requests = _requests(when, size)
    scores, rng = requests.scores, np.random.default_rng(when.toordinal())
    treated = (requests.users % 4 == 0) & bool(arm_runs)
    served = np.where(treated[:, None], scores[arm_runs or "score_live"], scores["score_live"])
    slates = SHOP.serve(requests, Softmax(served), rng)
    slates = slates.replace(rewards={r: worth * Metric(r).rewards(slates) for _, r in rewards})
    metrics = {name: Metric(reward) for name, reward in rewards}
    policies = {name: Softmax(scores[score], heat) for name, score, heat in targets}
    logger = Softmax(scores["score_live"])
    q = _model(targets, rewards) if worth == 1 else fit_q(slates, policies, metrics)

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
def _model(targets, rewards):
    """One model for all nights, fitted on a day of its own."""
    requests = _requests(date(2026, 1, 1), 1500)
    slates = SHOP.serve(requests, Softmax(requests.scores["score_live"]), np.random.default_rng(0))
    policies = {name: Softmax(requests.scores[score], heat) for name, score, heat in targets}
    return fit_q(slates, policies, {name: Metric(reward) for name, reward in rewards})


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
