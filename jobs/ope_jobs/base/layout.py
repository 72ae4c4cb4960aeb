"""The stored slates: which of the user's columns they hold, and under which names."""

from dataclasses import dataclass, field
from typing import Literal

USED = "used"
"""The `outcome` of a slate that counts. Any other outcome is the reason it was left out."""
MEASURABLE = (
    USED,
    "unusable_propensities",
    "slates_without_candidates",
    "conflicting_candidates",
    "shown_not_in_candidates",
)
"""The outcomes of the slates that count in their arm's own value."""
ALL_TRAFFIC = "all"
"""The arm of a log that has none."""
Group = Literal["reward", "slot", "context", "segment", "candidate"]


@dataclass(frozen=True)
class Layout:
    columns: dict[Group, list[str]]
    """The user's names. Stored columns are numbered instead, since Parquet restricts names."""
    categorical: dict[Group, list[str]]
    click_rewards: list[str]
    """The rewards that come from the clicks table."""
    candidates: Literal["listed", "catalogue", "shown"]
    slot_level: bool
    has_marginals: bool
    has_limits: bool
    """Some slots may hold only some candidates."""
    totals: list[str] = field(default_factory=list)
    """The impressions' rewards that were one total beside a list of items."""
    by_user: list[str] = field(default_factory=list)
    """The sections whose clicks, or some of them, have a user in place of a slate_id."""
    has_reserved: bool = False
    """The catalogue's last row is no candidate. It stands for the pinned items that it lacks."""

    def stored(self, group: Group, name: str) -> str:
        return f"{group}_{self.columns[group].index(name)}"

    def names(self, group: Group) -> dict[str, str]:
        """Stored name: the user's name."""
        return {self.stored(group, name): name for name in self.columns[group]}

    def is_categorical(self, group: Group, name: str) -> bool:
        return group == "segment" or name in self.categorical.get(group, [])
