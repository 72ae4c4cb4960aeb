"""How much each item is looked at under a policy, and a reward model of looking and appeal."""
