"""Raw logs to one stored row for each slate.

`tables` reads and types the sources, `plan` and `group` bring each slate's rows together in Spark,
and `assemble` turns those groups into slates inside the workers. What becomes of each row goes into
the `ledger`, and its sums into the `summary`.
"""
