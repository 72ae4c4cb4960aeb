"""The synthetic world of Kiyohara et al. (WSDM 2022), as their text and as their code define it.

The text leaves the item biases and the interaction matrix open; both are standard normal here. Its
weights are far heavier than the code's, so only the code's world comes near the published figures.

These are each estimator's MSE over Cascade-DR's, at n = 1,000 and L = 5, by
`ope study data-size --generator code --paper-only --seeds 100`, with 95% intervals. After each is
the value read off the paper's figures, which used 10,000 seeds.

    rewards       IPS                      IIPS                      RIPS
    standard      0.95 [0.54, 1.68]  1.4   2.70 [2.30, 2.99]   2.7   1.05 [0.88, 1.24]  1.35
    cascade       5.39 [3.30, 8.81]  2.5   9.12 [4.35, 15.33]  2.1   2.11 [1.54, 2.95]  1.5
    independent   5.31 [3.45, 7.65]  4.0   1.05 [0.90, 1.22]   0.9   2.44 [1.84, 3.21]  1.95

The published cascade row is measured against a true value that is slightly wrong. In OBP 0.5.2,
`action_interaction_reward_function` gives slate i the click rates of context ⌊i / L⌋, so a log
draws on contexts 0 to 199. `calc_ground_truth_policy_value` does the same within each of its two
batches, and so averages over contexts 0 to 99 and 500 to 599. The gap has a mean square of 0.0020,
above Cascade-DR's own MSE of 0.0013, and pulls every ratio toward 1. Independent rewards ignore the
context, and are untouched. On 400 logs from OBP 0.5.2's `SyntheticSlateBanditDataset`, set as in
the authors' conf/setting/n_rounds.yaml, with true values sampled from 40,000 slates a log:

    against the value on             IPS                 IIPS                RIPS
    the contexts that made clicks    4.77 [3.52, 6.30]   5.05 [3.61, 6.83]   2.19 [1.79, 2.65]
    those of OBP's ground truth      2.68 [2.12, 3.43]   2.69 [2.09, 3.43]   1.57 [1.38, 1.80]
"""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from ope_core.data.arrays import Array, pick, sigmoid
from ope_core.data.slates import Slates
from ope_core.policies import Softmax
from ope_core.simulate.world import Trial, blank, mean_reward, serve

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
    with the wrong contexts, is not copied: see the top of this file.
    """
    shape = 1 + DIMENSIONS, ITEMS
    reward = rng.uniform(-1, 1, shape) + rng.uniform(-1, 1, (2, shape[0], 1)).sum(axis=0)
    reward[0] += rng.uniform(-1, 1, ITEMS)
    reward[0] -= reward[0].mean()
    reward *= 0 if structure == "independent" else 1 / np.sqrt((reward**2).sum(axis=0).mean())
    logger = np.zeros(shape)
    logger[0] = rng.random(ITEMS)
    decay = -1 / (_distance(slots) + 1) if structure == "standard" else np.zeros((slots, slots))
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
    """`PaperWorld.additive` and `.decay`: one is 0, and the structure says which slots interact."""
    k, slot = np.indices(decay.shape)
    affects = {"standard": k != slot, "cascade": k < slot, "independent": k < 0}[structure]
    none = np.zeros(decay.shape)
    return (affects, none) if interaction == "additive" else (none, decay * affects)


def _linear(requests: Slates, coefficients: Array) -> Array:
    return coefficients[0] + requests.context @ coefficients[1:]


def _distance(slots: int) -> Array:
    return np.abs(np.subtract.outer(np.arange(slots), np.arange(slots)))


def _symmetric(rng: np.random.Generator) -> Array:
    lower = np.tril(rng.standard_normal((ITEMS, ITEMS)))
    return lower + np.tril(lower, -1).T
