# Segment. Put these sections in your config, beside your own `name`, `policies` and `candidates`.
#
# For raw `track` calls as JSON. Add `request_id` to the properties of `Product List Viewed`, and
# `propensity` to each of its products. `Product Clicked` names no list, so clicks go by user and
# item.
#
# A click that follows a view of the item in another list goes to that list, and is left out. If
# products are also clicked outside lists, add `request_id` to the click and map it to `slate_id`.
#
# The fields are those of:
#   https://github.com/segmentio/segment-docs/blob/develop/src/connections/spec/ecommerce/v2.md
#   https://github.com/segmentio/segment-docs/blob/develop/src/connections/spec/common.md
impressions:
  path: segment
  filter: event = 'Product List Viewed' and properties.list_id = 'home'
  propensity: conditional
  columns: {slate_id: properties.request_id, event_id: messageId, user: anonymousId,
            item: properties.products.product_id, position: properties.products.position,
            propensity: properties.products.propensity}
clicks:
  - path: segment
    filter: event = 'Product Clicked'
    columns: {event_id: messageId, user: anonymousId, item: properties.product_id}
  - path: segment
    filter: event = 'Order Completed'
    window: 1d
    columns:
      event_id: properties.order_id
      user: anonymousId
      item: properties.products.product_id
      click: {sql: "0"}
      revenue: {sql: "transform(properties.products, p -> double(p.price) * double(p.quantity))"}
metrics:
  clicks: {reward: click}
  revenue: {reward: revenue}
