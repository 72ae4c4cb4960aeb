"""docs/reference/drawing.md, line by line, with nothing but the standard library."""

import hashlib
import math


def uniforms(seed, request_id, slots):
    state = int(hashlib.sha256(f"{seed}:{request_id}".encode()).hexdigest()[:16], 16)
    found = []
    for _ in range(slots + 1):
        state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = ((state ^ (state >> 30)) * 0xBF58476D1CE4E5B9) % 2**64
        z = ((z ^ (z >> 27)) * 0x94D049BB133111EB) % 2**64
        found.append(((z ^ (z >> 31)) >> 11) / 2**53)
    return found


def pick(chances, u):
    for at in range(len(chances)):
        if sum(chances[: at + 1]) > u:
            return at
    return max(at for at, chance in enumerate(chances) if chance > 0)


def parts(policy):
    if policy["kind"] != "mixture":
        return [(1.0, policy)]
    total = sum(part.get("weight", 1) for part in policy["of"])
    return [
        (part.get("weight", 1) / total * within, leaf)
        for part in policy["of"]
        for within, leaf in parts(part)
    ]


def chances(part, request, above):
    """{item: probability} for the next slot, in the order in which they are picked from."""
    slot, pinned = len(above), {int(k): item for k, item in request.get("pinned", {}).items()}
    if slot in pinned:
        return {pinned[slot]: 1.0}
    kind, repeats, epsilon = part["kind"], part.get("repeats"), part.get("epsilon", 0)
    width = len(request["scores"]["live"])
    scores = [0] * width if kind == "uniform" else request["scores"][part["score"]]
    pool = [a for a in range(width) if scores[a] is not None]
    pool = [a for a in pool if repeats or a not in pinned.values()]
    ranking = sorted(pool, key=lambda a: (-scores[a], a))
    allowed = [a for a in ranking if "eligible" not in request or a in request["eligible"][slot]]
    allowed = [a for a in allowed if repeats or a not in above]
    if not allowed:
        return {}
    if "top_k" in part:
        allowed = [a for a in allowed if a in ranking[: part["top_k"]]] or allowed[:1]
    first, m = allowed[0], len(allowed)
    if kind == "uniform":
        return dict.fromkeys(allowed, 1 / m)
    if kind == "greedy":
        return {a: epsilon / m + (1 - epsilon) * (a == first) for a in allowed}
    if kind == "softmax":
        masses = [
            math.exp((scores[a] - scores[first]) / part.get("temperature", 1)) for a in allowed
        ]
        return {a: mass / sum(masses) for a, mass in zip(allowed, masses, strict=True)}
    free = [a for at, a in enumerate(above) if at not in pinned]
    if m == 1 or (free and free[-1] in ranking[ranking.index(first) :]):
        return {first: 1.0}
    return {first: 1 - epsilon, allowed[1]: epsilon}


def chance_of(request, items):
    return sum(
        weight
        * math.prod(chances(part, request, items[:k]).get(a, 0.0) for k, a in enumerate(items))
        for weight, part in parts(request["policy"])
    )


def draw(request):
    u = uniforms(request["seed"], request["request_id"], request["slots"])
    weights, listed = zip(*parts(request["policy"]), strict=True)
    part, items = listed[pick(weights, u[0])], []
    while len(items) < request["slots"] and (found := chances(part, request, items)):
        items.append(list(found)[pick(list(found.values()), u[len(items) + 1])])
    down_to = [chance_of(request, items[:k]) for k in range(len(items) + 1)]
    return items, [down_to[k + 1] / down_to[k] for k in range(len(items))]
