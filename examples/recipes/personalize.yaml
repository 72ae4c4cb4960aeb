# Amazon Personalize. Put these sections in your config, beside your own `name`, `policies` and
# `logging`.
#
# Personalize gives no probabilities. Ask `GetRecommendations` for more items than you show, and
# draw the slate from them. Save each response as JSON, adding `timestamp`, `userId`, and the
# `shown` ids with their `propensities`. Save each event that you send to `PutEvents` too. Records
# may be joined with no line break, as Firehose delivers them.
#
# With logarithms as scores, a softmax draws in proportion to Personalize's own. The `IMPRESSION`
# column of an interactions dataset cannot serve as the log: it has only the slates on which
# something happened.
#
# The fields are those of:
#   https://docs.aws.amazon.com/personalize/latest/dg/API_UBS_Event.html
#   https://docs.amazonaws.cn/en_us/personalize/latest/dg/API_RS_PredictedItem.md
impressions:
  path: responses
  propensity: conditional
  columns: {slate_id: recommendationId, user: userId, item: shown, propensity: propensities}
candidates:
  columns: {item: itemList.itemId, score_live: {sql: "transform(itemList, i -> ln(i.score))"}}
  keep: [score_live]
clicks:
  path: events
  filter: eventType = 'click'
  columns: {slate_id: recommendationId, event_id: eventId, timestamp: sentAt, item: itemId}
