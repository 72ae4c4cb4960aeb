# A simulated shop's carousel. `ope demo` writes this file and its logs, and replaces both.
name: demo_shop
impressions:
  path: logs/impressions
  propensity: conditional
  context: [taste_1, taste_2, device]
clicks: {path: logs/clicks, window: 30m}
candidates: {path: logs/candidates, features: [price]}
logging:
  arm: control
  policy: {kind: greedy, score: score_live, epsilon: 0.05}
policies:
  live: {kind: greedy, score: score_live}
  new_ranker: {kind: greedy, score: score_new, arm: {name: treatment, from: $TEST_BEGINS}}
  bargains_first: {kind: greedy, score: score_bargains}
  smaller_model: {kind: greedy, score: score_smaller}
baseline: live
metrics:
  clicks: {reward: click}
  revenue: {reward: revenue, tolerated_loss: 0.02}
segments: [device]
review: {horizon: 7}
