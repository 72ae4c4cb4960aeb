"""A toy recommender that logs what it must. It writes two days of CSV into ./logs.

python write_logs.py            2 and 3 March 2026
python write_logs.py --recent   the two days before today, in UTC
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

REQUESTS, CANDIDATES, SLOTS = 6000, 8, 3

rng = np.random.default_rng(0)
appeal = rng.normal(size=(REQUESTS, CANDIDATES))  # the truth, which both models only estimate
live = 0.4 * appeal + 0.6 * rng.normal(size=appeal.shape)
v2 = 0.6 * live + 0.5 * appeal
first = pd.Timestamp("2026-03-02", tz="UTC")
if "--recent" in sys.argv:
    first = pd.Timestamp.now("UTC").normalize() - pd.Timedelta(days=2)
times = first + pd.to_timedelta(np.arange(REQUESTS) * 28, "s")
request = np.arange(REQUESTS)
about = {
    "request_id": request,
    "ts": times,
    "member_id": rng.integers(4000, size=REQUESTS),
    "device": rng.choice(["phone", "desktop"], REQUESTS),
}

shown, clicks, masses = [], [], np.exp(live)
for rank in range(SLOTS):
    # Draw from the items that are left, and log the very probability that was used.
    probabilities = masses / masses.sum(axis=1, keepdims=True)
    item = rng.multinomial(1, probabilities).argmax(axis=1)
    masses[request, item] = 0
    slot = pd.DataFrame(about | {"rank": rank, "sku": item, "prob": probabilities[request, item]})
    clicked = rng.random(REQUESTS) < 1 / (1 + np.exp(2 + 0.3 * rank - appeal[request, item]))
    shown.append(slot)
    clicks.append(slot.loc[clicked, ["request_id", "ts", "sku"]])

candidates = {
    "request_id": request.repeat(CANDIDATES),
    "sku": np.tile(np.arange(CANDIDATES), REQUESTS),
    "score_live": live.ravel(),
    "score_v2": v2.ravel(),
}
Path("logs").mkdir(exist_ok=True)
pd.concat(shown).to_csv("logs/shown.csv", index=False)
pd.concat(clicks).to_csv("logs/clicks.csv", index=False)
pd.DataFrame(candidates).to_csv("logs/candidates.csv", index=False)
