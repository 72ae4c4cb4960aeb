"""Worlds of requests, rankers and people, in which the value of every slate is known exactly.

    world = DEVELOPMENT["crowded"](50_000, seed=0)
    logger = world.logger("softmax")
    result = evaluate(world.log(logger), world.policies, logger, metrics=world.metrics)
    world.value("capped") - world.value("live")  # the true lift on these requests

DEVELOPMENT is for working on the estimator. ASIDE is for scoring finished work: a world that an
estimator was tuned on no longer says how it does on other people.
"""

from benchmarks.people.aside import ASIDE
from benchmarks.people.development import DEVELOPMENT
from benchmarks.people.world import LOGGERS, World

__all__ = ["ASIDE", "DEVELOPMENT", "LOGGERS", "SETS", "World"]

SETS = {"development": DEVELOPMENT, "aside": ASIDE}
