"""A recommender's last step: draw a slate from the config's logging policy, and log it.

python server.py ope.yaml [PORT]

POST / with {"id", "timestamp", "user", "slots", "scores": {item: {column: score}}} returns the
items to show. During an A/B test, each arm gets as many of the users as the logging arm does.
"""

import csv
import json
import sys
import zlib
from datetime import date
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import yaml

from ope_core import Greedy, Mixture, Softmax, Swap, draw

KINDS = {"greedy": Greedy, "softmax": Softmax, "swap": Swap}


def build(spec, scores):
    """The policy of the config, on one request's scores."""
    if spec["kind"] == "mixture":
        weights = [part.get("weight", 1) for part in spec["of"]]
        return Mixture([build(part, scores) for part in spec["of"]], weights)
    settings = {key: spec[key] for key in ("epsilon", "temperature", "top_k") if key in spec}
    return KINDS[spec["kind"]]([row[spec["score"]] for row in scores], **settings)


def arm_of(config, user, day):
    arms = [(config["logging"]["arm"], config["logging"]["policy"])]
    for spec in config["policies"].values():
        if "arm" in spec and spec["arm"]["from"] <= day <= spec["arm"]["to"]:
            arms.append((spec["arm"]["name"], spec))
    return arms[zlib.crc32(user.encode()) % len(arms)]


def append(folder, day, rows):
    """CSV keeps every digit of a float. With a folder for each day, a night skips the others."""
    path = folder / f"date={day}" / "rows.csv"
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        if not file.tell():
            writer.writeheader()
        writer.writerows(rows)


def serve(config, logs, request):
    day, ids = date.fromisoformat(request["timestamp"][:10]), sorted(request["scores"])
    scores = [request["scores"][item] for item in ids]  # ties go to the smaller id
    arm, spec = arm_of(config, request["user"], day)
    places, propensities = draw(
        build(spec, scores), request["slots"], config["name"], request_id=request["id"]
    )

    slate = {"slate_id": request["id"], "timestamp": request["timestamp"]}
    shown = [
        slate
        | {"user": request["user"], "arm": arm, "position": k + 1, "item": ids[at], "propensity": p}
        for k, (at, p) in enumerate(zip(places.tolist(), propensities.tolist(), strict=True))
        if at >= 0
    ]
    append(logs / "impressions", day, shown)
    append(logs / "candidates", day, [slate | {"item": k} | request["scores"][k] for k in ids])
    return [row["item"] for row in shown]


def make_server(path, port=0):
    config, logs = yaml.safe_load(path.read_text()), path.parent / "logs"

    class Handler(BaseHTTPRequestHandler):
        protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

        def do_POST(self):
            try:
                request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                status, answer = 200, serve(config, logs, request)
            except (AttributeError, KeyError, TypeError, ValueError) as error:
                status, answer = 400, {"error": repr(error)}
            body = json.dumps(answer).encode()
            self.send_response_only(status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    return HTTPServer(("127.0.0.1", port), Handler)


if __name__ == "__main__":
    server = make_server(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 8000)
    print(f"Listening on http://127.0.0.1:{server.server_port}", flush=True)
    server.serve_forever()
