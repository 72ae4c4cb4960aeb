"""A toy shop with ten slots, whose server logs every ranker's list. It writes a day into ./logs."""

import json
import random
from pathlib import Path

REQUESTS, ITEMS, SLOTS = 5000, 30, 10
SHARES = {"live": 0.8, "v2": 0.2}

random.seed(0)
LINES = {"lists": [], "shown": [], "clicks": []}


def log(table, **row):
    LINES[table].append(json.dumps(row) + "\n")


def ranker(error):
    def final_list(request):
        """Scores, and then rules: the best items, less those sold out, with an advert third."""
        scores = [a + error * e for a, e in zip(request["appeal"], request["errors"], strict=True)]
        best = sorted(range(ITEMS), key=lambda item: -scores[item])[: SLOTS - 1]
        items = [f"item{item}" for item in best if item not in request["sold_out"]]
        return [*items[:2], "advert", *items[2:]]

    return final_list


RANKERS = {"live": ranker(error=1.5), "v2": ranker(error=0.5)}


def serve(request):
    lists = {name: rank(request) for name, rank in RANKERS.items()}
    for name, items in lists.items():
        log("lists", slate_id=request["id"], ranker=name, item=items)
    (chosen,) = random.choices(list(SHARES), weights=list(SHARES.values()))
    about = {"timestamp": request["time"], "user": request["user"]}
    log("shown", slate_id=request["id"], item=lists[chosen], **about)
    return lists[chosen]


for number in range(REQUESTS):
    request = {
        "id": f"r{number}",
        "time": 1772409600 + 17 * number,  # 2 March 2026
        "user": f"u{random.randrange(3000)}",
        "appeal": [random.gauss(0, 1) for _ in range(ITEMS)],  # the truth, which rankers estimate
        "errors": [random.gauss(0, 1) for _ in range(ITEMS)],
        "sold_out": random.sample(range(ITEMS), 1),
    }
    appeal = {f"item{item}": value for item, value in enumerate(request["appeal"])}
    for position, item in enumerate(serve(request), 1):
        if random.random() < position**-0.7 / (1 + 2.5 ** (3 - appeal.get(item, 0))):
            log("clicks", slate_id=request["id"], timestamp=request["time"] + 5, item=item)
Path("logs").mkdir(exist_ok=True)
for table, lines in LINES.items():
    Path(f"logs/{table}.json").write_text("".join(lines))
