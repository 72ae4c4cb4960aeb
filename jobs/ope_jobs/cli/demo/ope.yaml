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
  policy: {kind: softmax, score: score_live}
policies:
  new_ranker: {kind: softmax, score: score_new, arm: treatment}
  bargains_first: {kind: softmax, score: score_bargains}
  retrained: {kind: softmax, score: score_retrained}
metrics:
  clicks: {reward: click}
  revenue: {reward: revenue, tolerated_loss: 0.02}
segments: [device]
