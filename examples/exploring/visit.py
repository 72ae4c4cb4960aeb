"""Start the server on ./ope.yaml, and send it simulated visitors from one day to another.

python visit.py FIRST [LAST]

Visitors look less at each further slot. The ranker `v2` knows their taste better than `live` does.
"""

import json
import sys
from contextlib import closing
from datetime import date, timedelta
from http.client import HTTPConnection
from pathlib import Path
from threading import Thread

import numpy as np
from server import append, make_server

VISITS, SLOTS, CANDIDATES, CATALOGUE = 3000, 6, 12, 400
LOOKING = 1 / (1 + 0.5 * np.arange(SLOTS))


def visit(connection, day):
    rng, clicks = np.random.default_rng(day.toordinal()), []
    for k in range(VISITS):
        ids = [f"p{item:03}" for item in rng.choice(CATALOGUE, CANDIDATES, replace=False)]
        taste, error, other = rng.normal(0, 0.7, (3, CANDIDATES))
        scores = np.column_stack([taste + error, taste + 0.7 * error + 0.25 * other]).tolist()
        slate = {"slate_id": f"{day}-{k}", "timestamp": f"{day}T12:{k // 60:02}:{k % 60:02}Z"}
        request = {
            "id": slate["slate_id"],
            "timestamp": slate["timestamp"],
            "user": f"u{rng.integers(10**5)}",
            "slots": SLOTS,
            "scores": {
                item: {"score_live": live, "score_v2": v2}
                for item, (live, v2) in zip(ids, scores, strict=True)
            },
        }
        connection.request("POST", "/", json.dumps(request).encode())
        for item, looks in zip(json.load(connection.getresponse()), LOOKING, strict=True):
            if rng.random() < looks / (1 + np.exp(1.3 - taste[ids.index(item)])):
                clicks.append(slate | {"item": item})
    append(Path("logs/clicks"), day, clicks)


if __name__ == "__main__":
    first, last = date.fromisoformat(sys.argv[1]), date.fromisoformat(sys.argv[-1])
    with make_server(Path("ope.yaml")) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        with closing(HTTPConnection("127.0.0.1", server.server_port)) as connection:
            for k in range((last - first).days + 1):
                visit(connection, first + timedelta(days=k))
        server.shutdown()
