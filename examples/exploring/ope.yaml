name: shelf
impressions: {path: logs/impressions, propensity: conditional}
clicks: {path: logs/clicks}
candidates: {path: logs/candidates}
logging:
  arm: main
  policy: {kind: greedy, score: score_live}
policies:
  live: {kind: greedy, score: score_live}
  v2: {kind: greedy, score: score_v2}
baseline: live
review: {horizon: 7}
