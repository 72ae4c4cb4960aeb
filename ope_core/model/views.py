"""One batch as the model sees it: the logged slates, and those that each policy would show."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.slates import Slates
from ope_core.model.blocks import REAL, Block, Design, turned
from ope_core.model.requests import Encoding, Requests, along
from ope_core.model.rivals import Lineup, Lineups, Rivals
from ope_core.model.scores import Scores, ScoreTable, scores_of
from ope_core.policies import Policy
from ope_core.policies.sampling import draws

USUAL_DRAWS = 4, 8  # the fewest and the most of the logger's slates for each request
_LEVEL = Block(np.ones((1, 1, 1), REAL), ["level"])


@dataclass(frozen=True)
class Setting:
    """What a fit and every batch that it scores must agree on.

    curve: (positions,) θ, how much each position is looked at.
    has_rivals: false where the log's weights could not correct a model that reads other slots.
    rollouts: how many slates are drawn of a random policy, for each request.
    """

    encoding: Encoding
    curve: Array
    has_logger: bool
    has_rivals: bool
    rollouts: int
    seed: int


class View:
    """`slates` are whole: slots that were not viewed have been filled in."""

    def __init__(
        self, setting: Setting, slates: Slates, logging: Policy | None, baseline: Policy | None
    ) -> None:
        self.setting, self.slates = setting, slates.remembering()
        self.logging = logging if setting.has_logger else None
        of_logger = scores_of(self.slates, self.logging) if self.logging else []
        self.shared_scores = of_logger + (scores_of(self.slates, baseline) if baseline else [])
        self.requests = Requests(setting.encoding, self.slates, next(iter(of_logger), None))

    @cached_property
    def logged(self) -> "SlateColumns":
        return SlateColumns(self, self.slates.items)

    @cached_property
    def theta(self) -> Array:
        """(n, L) 0 past a slate's end."""
        return along(self.setting.curve, self.slates.slot_positions) * self.slates.shown

    @cached_property
    def theta_by_slot(self) -> Array:
        """(L, n) the same, on the grid of the slots."""
        return turned(self.theta)

    @cached_property
    def rivals(self) -> Rivals:
        return Rivals(self.requests, self.setting.curve, self._of_logger(1))

    @cached_property
    def second_draws(self) -> Lineups:
        """Of the logger's slates, independent of those that the model reads."""
        return self._of_logger(2)

    @cached_property
    def third_draws(self) -> Lineups:
        return self._of_logger(3)

    def _of_logger(self, stream: int) -> Lineups:
        """Independent of the policies' draws. Empty if the logger cannot be drawn from."""
        if self.logging is None or self.slates.positions is not None:
            return []
        count = int(np.clip(self.setting.rollouts, *USUAL_DRAWS))
        drawn = draws(self.slates, self.logging, count, self.setting.seed + stream)
        found = [(share, Lineup(self.requests, self.slates.without_empty(x))) for share, x in drawn]
        if stream == 1:
            return found
        # The fixed parts of a mixture give the same slates each time, whose columns are at hand.
        pairs = zip(self.rivals.usual, found, strict=True)
        return [old if np.array_equal(old[1].items, new[1].items) else new for old, new in pairs]

    def offered(self, policy: Policy) -> list[tuple[Array, "SlateColumns"]]:
        """The policy's slates with their shares. All policies draw with the same random numbers."""
        given = self.slates, policy, self.setting.rollouts, self.setting.seed
        return [(share, SlateColumns(self, items)) for share, items in draws(*given, by_slot=True)]

    def shares(self, scores: Scores) -> bool:
        """Whether they are only the logger's and the baseline's."""
        return scores.chosen[-1] < len(self.shared_scores)

    def tables(self, policy: Policy | None) -> list[ScoreTable]:
        """The scores that a policy's model reads: the logger's, the baseline's and its own."""
        own = [] if policy is None else scores_of(self.slates, policy)
        nothing = ScoreTable(np.zeros((len(self.slates), self.requests.width)), self.slates)
        return self.shared_scores + own or [nothing]


class SlateColumns(Lineup):
    """One slate for each request, with those of its columns that no score enters."""

    def __init__(self, view: View, items: Array) -> None:
        super().__init__(view.requests, view.slates.without_empty(items))
        # Not the view itself: a cycle would keep the batch's arrays until the collector runs.
        self._rivals = view.rivals if view.setting.has_rivals else None

    @cached_property
    def item_blocks(self) -> list[Block]:
        return [block.at(self.items) for block in self.requests.blocks if block.groups]

    @cached_property
    def blocks(self) -> list[Block]:
        """Some items are noticed wherever they stand, so each trait has its own slope in depth."""
        requests = self.requests
        groups = [f"{name} × depth" for name in requests.trait_groups]
        rivals = self._rivals.of_slate(self) if self._rivals else []
        return [Block(self.traits * requests.depth, groups), *rivals]


class Candidates:
    """The columns of a batch's candidates. Without `scores` they tell nothing of the items."""

    def __init__(self, view: View, scores: Scores | None, policy: Policy | None) -> None:
        self.view, self.described, self.design = view, None, Design([_LEVEL])
        self._at: dict[SlateColumns, list[Block]] = {}
        if scores is not None:
            self.described = scores.describe(view.slates, view.tables(policy))
            self.design = Design([_LEVEL, *view.requests.blocks, *self.described.blocks])

    def at(self, slate: SlateColumns) -> list[Block]:
        """`design` in the slots of `slate`."""
        if self.described is None:
            return [_LEVEL]
        if slate not in self._at:
            scores = [block.at(slate.items) for block in self.described.blocks if block.groups]
            self._at[slate] = [_LEVEL, *slate.item_blocks, *scores]
        return self._at[slate]

    @cached_property
    def who_looks_how_far(self) -> Block:
        """Without it, keen users who see good items and read on would pass for an effect of the
        items above."""
        assert self.described is not None
        requests = self.view.requests
        about = np.vstack([self.described.request, requests.crossed_context[:6]])
        return Block(about[:, None] * requests.depth, ["request × depth"] * len(about))
