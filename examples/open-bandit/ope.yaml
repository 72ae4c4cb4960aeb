# The men's campaign of the Open Bandit Dataset. `python run.py` fetches the data and runs this.
#
# The shop split its traffic between Thompson sampling (bts) and uniform choice (random). Here the
# uniform policy is estimated from the bts arm alone, and then held against its own arm.
name: open_bandit_men

impressions:
  path:
    bts: data/bts/men/men.csv
    random: data/random/men/men.csv
  # The sample was drawn row by row, so it has no slate_id and values are per slot.
  columns:
    item: item_id
    propensity: propensity_score
  propensity: marginal # P(item at this position)
  context: [user_feature_0, user_feature_1, user_feature_2, user_feature_3]

candidates:
  # One catalogue for every request.
  path: data/bts/men/item_context.csv
  columns:
    item: item_id
  features: [item_feature_0, item_feature_1]

logging:
  arm: bts

policies:
  uniform:
    kind: uniform
    arm: random

review:
  lifts: [0.1, 0.25] # with about ten clicks a day, only large lifts can be settled
