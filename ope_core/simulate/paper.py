"""The synthetic world of Kiyohara et al. (WSDM 2022), as their text and as their code define it."""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from ope_core.data.arrays import Array, pick
from ope_core.data.slates import Slates
from ope_core.policies import Softmax
from ope_core.simulate.world import Trial, blank, mean_reward, serve, sigmoid

ITEMS = DIMENSIONS = 5
STRUCTURES = ("standard", "cascade", "independent")
INTERACTIONS = ("additive", "decay")
SIMILARITIES = (-0.8, -0.6, -0.4, -0.2, 0.0, 0.2, 0.4, 0.6, 0.8)
POPULATION = 30_000  # contexts or rollouts behind a true value


@dataclass(frozen=True)
class PaperWorld:
    """q_l = σ(base(x, a_l) + Σ_k G(k, l)), and a softmax logger that fills slots independently.

    `reward` and `logger` are (1 + DIMENSIONS, ITEMS): the biases b, then θ. G(k, l) is
    `additive`[k, l] × `pairs`[a_k, a_l] + `decay`[k, l] × base(x, a_k).
    """

    reward: Array
    logger: Array
    pairs: Array
    additive: Array
    decay: Array

    def trial(self, n: int, similarity: float, rng: np.random.Generator) -> Trial:
        """n slates, and the target softmax(λ f_b). The paper adds 1 − |λ|, which cancels."""
        requests = self._requests(n, rng)
        logging = self._policy(requests, 1.0)
        slates = serve(requests, logging, rng)
        rates = self._click_rates(_linear(requests, self.reward), slates.items)
        slates = slates.replace(rewards=rng.random(rates.shape) < rates)
        draws = 2 ** max(round(np.log2(POPULATION / n)), 0)
        value = self._value(requests, similarity, draws, rng)

        def population() -> tuple[float, float]:
            everyone = self._requests(POPULATION, rng)
            # The same draws for both, or the lift of a near policy would be mostly their noise.
            target, logger = (self._value(everyone, k, 4, deepcopy(rng)) for k in (similarity, 1.0))
            return target, logger

        return Trial(slates, self._policy(requests, similarity), logging, value, population)

    def _requests(self, n: int, rng: np.random.Generator) -> Slates:
        context = rng.standard_normal((n, DIMENSIONS))
        return blank(np.full(n, len(self.decay)), context=context, n_candidates=ITEMS)

    def _policy(self, requests: Slates, scale: float) -> Softmax:
        return Softmax(scale * _linear(requests, self.logger), repeats=True)

    def _click_rates(self, base: Array, items: Array) -> Array:
        own = pick(base, items)
        logits = own + own @ self.decay
        for k, slot in np.argwhere(self.additive):
            logits[:, slot] += self.pairs.ravel()[items[:, k] * ITEMS + items[:, slot]]
        return sigmoid(logits)

    def _value(self, requests: Slates, scale: float, draws: int, rng: np.random.Generator) -> float:
        base, policy = _linear(requests, self.reward), self._policy(requests, scale)
        values = mean_reward(requests, policy, lambda a: self._click_rates(base, a), draws, rng)
        return float(values.mean())


def text_world(
    slots: int, structure: str, interaction: str, rng: np.random.Generator
) -> PaperWorld:
    """Section 4.1. It leaves the laws of b and W open; both are standard normal here."""
    shape = 1 + DIMENSIONS, ITEMS
    decay = -1 / (_distance(slots) + 1)
    parts = rng.standard_normal(shape), rng.random(shape), _symmetric(rng)
    return PaperWorld(*parts, *_interactions(structure, interaction, decay))


def mild_world(
    slots: int, structure: str, interaction: str, rng: np.random.Generator
) -> PaperWorld:
    """The text's rewards, with a logger that ignores the context."""
    world = text_world(slots, structure, interaction, rng)
    world.logger[1:] = 0
    return world


def code_world(
    slots: int, structure: str, interaction: str, rng: np.random.Generator
) -> PaperWorld:
    """What Open Bandit Pipeline 0.5.2, which the authors' code pins, generates.

    The logger ignores the context. Base logits have uniform coefficients and terms shared by all
    items, and are standardised. W has sd 5. Through two slips there, cascade with decay has no
    interaction, and `independent` clicks every slot half the time. A third, which pairs slates
    with the wrong contexts, is not copied: docs/accuracy.md has its effect.
    """
    shape = 1 + DIMENSIONS, ITEMS
    reward = rng.uniform(-1, 1, shape) + rng.uniform(-1, 1, (2, shape[0], 1)).sum(axis=0)
    reward[0] += rng.uniform(-1, 1, ITEMS)
    reward[0] -= reward[0].mean()
    reward *= (structure != "independent") / np.sqrt((reward**2).sum(axis=0).mean())
    logger = np.zeros(shape)
    logger[0] = rng.random(ITEMS)
    decay = -1 / (_distance(slots) + 1) * (structure == "standard")
    return PaperWorld(
        reward, logger, 5 * _symmetric(rng), *_interactions(structure, interaction, decay)
    )


def null_world(
    slots: int, structure: str, interaction: str, rng: np.random.Generator
) -> PaperWorld:
    """The text's world with all items alike, so that every policy has exactly the same value."""
    world = text_world(slots, structure, interaction, rng)
    world.reward[:] = world.reward[:, :1]
    world.pairs[:] = world.pairs[0, 0]
    return world


def _interactions(structure: str, interaction: str, decay: Array) -> tuple[Array, Array]:
    k, slot = np.indices(decay.shape)
    bears = {"standard": k != slot, "cascade": k < slot, "independent": k < 0}[structure]
    return bears * (interaction == "additive"), decay * bears * (interaction == "decay")


def _linear(requests: Slates, coefficients: Array) -> Array:
    return coefficients[0] + requests.context @ coefficients[1:]


def _distance(slots: int) -> Array:
    return np.abs(np.subtract.outer(np.arange(slots), np.arange(slots)))


def _symmetric(rng: np.random.Generator) -> Array:
    lower = np.tril(rng.standard_normal((ITEMS, ITEMS)))
    return lower + np.tril(lower, -1).T
