# OpenSearch User Behavior Insights. Put these sections in your config, beside your own `name`,
# `policies` and `candidates`.
#
# For the documents of the queries and events indices, saved as JSON. `query_response_hit_ids` must
# be in the order in which the hits were shown.
#
# The schema does not say where `event_attributes.position.ordinal` starts, so this matches by item.
#
# With `propensity: recomputed`, `logging.policy` must be the ranker that really drew the slates.
#
# The fields are those of:
#   https://github.com/o19s/ubi/tree/main/schema/1.3.0
impressions:
  path: ubi_queries
  propensity: recomputed
  columns: {slate_id: query_id, user: client_id, item: query_response_hit_ids}
clicks:
  path: ubi_events
  filter: action_name = 'click'
  columns: {slate_id: query_id, item: event_attributes.object.object_id}
logging:
  policy: {kind: softmax, score: score_live}
