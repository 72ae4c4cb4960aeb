"""Raw logs to one stored row for each slate.

`tables` reads and types the sources. `runs` packs each slate's neighbouring rows, `plan` brings a
slate's runs together by Spark's shuffle, and `group` unpacks them inside the workers, where
`assemble` turns them into slates. What becomes of each row goes into the batch's `ledger`, and the
ledgers add up to the night's `summary`.

The rows of a batch lie in flat arrays. `owner` is always the array that gives each row's slate, as
an index into the batch.
"""
