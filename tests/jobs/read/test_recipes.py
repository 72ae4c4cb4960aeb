"""Each of examples/recipes reads the same two slates from an export in that tool's shape."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml

from tests.jobs.logs import NOON, catalogue, configure, doubts, extracted, lists

FOLDER = Path(__file__).parents[3] / "examples/recipes"
RECIPES = {path.stem: path.read_text() for path in sorted(FOLDER.glob("*.yaml"))}
# The request, its user, the items shown and the item clicked. The second user also pays 12 for A.
SLATES = [("r1", "u1", "AB", "A"), ("r2", "u2", "BA", "A")]
P = [0.25, 1.0]
POOL = catalogue().rename(columns={"score": "score_live"})
LATER = NOON + pd.Timedelta("2min")


def save(folder, events, between="\n"):
    folder.mkdir()
    (folder / "part-0").write_text(between.join(json.dumps(e, default=str) for e in events))


def ga4(folder):
    def param(key, string=None, whole=None, double=None):
        value = {"string_value": string, "int_value": whole, "double_value": double}
        return {"key": key, "value": value | {"float_value": None}}

    def event(name, time, user, request, items, revenue=None):
        numbers = [param("propensity", double=0.25), param("propensity", whole=1)]
        return {
            "event_name": name,
            "event_timestamp": time.value // 1000,
            "user_pseudo_id": user,
            "event_params": [param("ga_session_id", whole=7)]
            + [param("request_id", request)] * bool(request),
            "items": [
                {"item_id": item, "item_revenue": revenue, "item_params": [number]}
                for item, number in zip(items, numbers, strict=False)
            ],
        }

    events = [event("view_item_list", NOON, u, r, shown) for r, u, shown, _ in SLATES]
    events += [event("select_item", LATER, u, r, clicked) for r, u, _, clicked in SLATES]
    events += [
        event("purchase", LATER, "u2", None, "A", 12.0),
        event("page_view", NOON, "u", None, ""),
    ]
    value = {"string_value": pa.string(), "int_value": pa.int64()}
    value |= {"double_value": pa.float64(), "float_value": pa.float64()}
    params = pa.list_(pa.struct({"key": pa.string(), "value": pa.struct(value)}))
    item = {"item_id": pa.string(), "item_revenue": pa.float64(), "item_params": params}
    fields = {
        "event_name": pa.string(),
        "event_timestamp": pa.int64(),
        "user_pseudo_id": pa.string(),
    }
    schema = pa.schema(fields | {"event_params": params, "items": pa.list_(pa.struct(item))})
    (folder / "ga4/20260302").mkdir(parents=True)
    pq.write_table(pa.Table.from_pylist(events, schema), folder / "ga4/20260302/0.parquet")


def snowplow(folder):
    vendor = "com_snowplowanalytics_snowplow"

    def event(kind, time, user, page, items, positions):
        products = [
            {"id": item, "category": "tea", "price": 12, "currency": "EUR", "position": position}
            for item, position in zip(items, positions, strict=True)
        ]
        return {
            "event_id": f"{kind}-{page}",
            "derived_tstamp": time,
            "domain_userid": user,
            f"contexts_{vendor}_web_page_1": [{"id": page}],
            f"contexts_{vendor}_ecommerce_product_1": products,
            f"unstruct_event_{vendor}_ecommerce_snowplow_ecommerce_action_1": {
                "type": kind,
                "name": "home",
            },
        }

    events = [event("list_view", NOON, u, r, shown, [1, 2]) for r, u, shown, _ in SLATES]
    events += [event("list_click", LATER, u, r, c, [s.index(c) + 1]) for r, u, s, c in SLATES]
    save(folder / "snowplow", events * 2)
    pools = pd.concat(POOL.assign(page_view_id=r, list="home") for r, *_ in SLATES)
    pools.to_parquet(folder / "pool.parquet")
    return {"path": "pool.parquet", "columns": {"slate_id": ["page_view_id", "list"]}}


def segment(folder):
    def track(name, time, user, **properties):
        head = {"type": "track", "event": name, "messageId": name + user, "anonymousId": user}
        return head | {"timestamp": time, "properties": properties}

    events = []
    for request, user, shown, clicked in SLATES:
        products = [
            {"product_id": item, "position": at + 1, "propensity": P[at]}
            for at, item in enumerate(shown)
        ]
        listed = {"list_id": "home", "request_id": request, "products": products}
        events += [track("Product List Viewed", NOON, user, **listed)]
        events += [track("Product Clicked", LATER, user, product_id=clicked)]
    bought = [{"product_id": "A", "price": 1.5, "quantity": 8}]
    for time in (LATER, LATER + pd.Timedelta("9s")):
        events += [track("Order Completed", time, "u2", order_id="o1", products=bought)]
    save(folder / "segment", events)


def opensearch(folder):
    queries, events = [], []
    for request, user, shown, clicked in SLATES:
        head = {"query_id": request, "client_id": user, "timestamp": NOON.isoformat()}
        queries.append(head | {"user_query": "tea", "query_response_hit_ids": [*shown]})
        for action, item in (("click", clicked), ("impression", "B")):
            attributes = {"object": {"object_id": item}, "position": {"ordinal": shown.index(item)}}
            events.append(head | {"action_name": action, "event_attributes": attributes})
    save(folder / "ubi_queries", queries)
    save(folder / "ubi_events", events)


def personalize(folder):
    items = [{"itemId": r.item, "score": np.exp(r.score)} for r in catalogue().itertuples()]
    responses, events = [], []
    for request, user, shown, clicked in SLATES:
        ours = {"timestamp": NOON, "userId": user, "shown": [*shown], "propensities": P}
        responses.append({"recommendationId": request, "itemList": items, **ours})
        event = {"eventType": "click", "eventId": user, "sentAt": LATER.timestamp()}
        events.append(event | {"itemId": clicked, "recommendationId": request})
    save(folder / "responses", responses, between="")
    save(folder / "events", events, between="")


EXPORTS = {export.__name__: export for export in (ga4, snowplow, segment, opensearch, personalize)}


@pytest.mark.usefixtures("spark", "home")
@pytest.mark.parametrize("tool", EXPORTS | RECIPES)
def test_the_recipe_reads_its_export(tmp_path, tool):
    POOL.to_parquet(tmp_path / "pool.parquet")
    pool = EXPORTS[tool](tmp_path) or {"path": "pool.parquet"}
    policy = {"kind": "softmax", "score": "score_live"}
    rest = {
        "name": "a",
        "candidates": pool,
        "logging": {"policy": policy},
        "policies": {"a": policy},
    }
    config = rest | yaml.safe_load(RECIPES[tool])
    path = configure(tmp_path, config)
    slates = extracted(path)[1]
    assert lists(slates, "shown", "reward_0") == [[[0, 1], [1, 0]], [[1, 0], [0, 1]]]
    assert list(slates["user"]) == ["u1", "u2"]
    if config["impressions"]["propensity"] == "conditional":
        assert lists(slates, "propensities") == [[P, P]]
    if "metrics" in config:
        assert lists(slates, "reward_1") == [[[0, 0], [0, 12]]]
    if tool == "personalize":
        assert np.exp(slates["candidate_0"].iloc[0]) == pytest.approx([0.6, 0.2, 0.2])
    assert doubts(path) == {}
