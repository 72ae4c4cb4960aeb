# Google Analytics 4. Put these sections in your config, beside your own `name`, `policies` and
# `candidates`.
#
# For the BigQuery export, saved as Parquet in a folder for each day. Send the ranker's `request_id`
# as a parameter of `view_item_list` and `select_item`, and `propensity` as a parameter of each
# item.
#
# The order of `items` is the position. If a list is sent in several events, map `position:
# items.item_list_index`.
#
# A purchase goes to the user's latest impression of the item. Purchases of items that were never
# shown count as uncredited, and the gate warns above `gate.unmatched_clicks_warn`.
#
# GA4 adds late events to a day's table for three days. Export those days again, and set
# `schedule.late_days: 3`.
#
# The fields are those of:
#   https://support.google.com/firebase/answer/7029846
impressions:
  path: ga4
  filter: event_name = 'view_item_list'
  propensity: conditional
  columns:
    slate_id: &request {sql: "get(filter(event_params, p -> p.key = 'request_id'), 0).value.string_value"}
    timestamp: event_timestamp
    user: user_pseudo_id
    item: items.item_id
    propensity:
      sql: >
        transform(items, i -> get(transform(filter(i.item_params, p -> p.key = 'propensity'),
          p -> coalesce(p.value.double_value, p.value.float_value, p.value.int_value)), 0))
clicks:
  - path: ga4
    filter: event_name = 'select_item'
    columns: {slate_id: *request, timestamp: event_timestamp, item: items.item_id}
  - path: ga4
    filter: event_name = 'purchase'
    window: 1d
    columns: {user: user_pseudo_id, timestamp: event_timestamp, item: items.item_id,
              click: {sql: "0"}, revenue: items.item_revenue}
metrics:
  clicks: {reward: click}
  revenue: {reward: revenue}
