# Snowplow. Put these sections in your config, beside your own `name`, `policies` and `candidates`.
#
# For ecommerce events in the flattened form, with a column for each entity. A slate is one named
# list in one page view, so give the candidates `columns: {slate_id: [page_view_id, list]}`.
#
# A product's `position` is optional and may start at 0: drop that line, or set `first_position`.
# Some loaders end the columns' names in `_1_0_0`.
#
# With `propensity: recomputed`, `logging.policy` must be the ranker that really drew the slates.
#
# The fields are those of:
#   https://github.com/snowplow/iglu-central/tree/master/schemas/com.snowplowanalytics.snowplow.ecommerce
impressions:
  path: snowplow
  filter: unstruct_event_com_snowplowanalytics_snowplow_ecommerce_snowplow_ecommerce_action_1.type = 'list_view'
  propensity: recomputed
  columns: &columns
    slate_id:
      sql: >
        get(contexts_com_snowplowanalytics_snowplow_web_page_1, 0).id || '|' ||
        unstruct_event_com_snowplowanalytics_snowplow_ecommerce_snowplow_ecommerce_action_1.name
    event_id: event_id
    timestamp: derived_tstamp
    user: domain_userid
    item: contexts_com_snowplowanalytics_snowplow_ecommerce_product_1.id
    position: contexts_com_snowplowanalytics_snowplow_ecommerce_product_1.position
clicks:
  path: snowplow
  filter: unstruct_event_com_snowplowanalytics_snowplow_ecommerce_snowplow_ecommerce_action_1.type = 'list_click'
  columns: *columns
logging:
  policy: {kind: softmax, score: score_live}
