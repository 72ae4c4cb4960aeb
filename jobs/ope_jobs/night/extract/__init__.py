"""Raw logs to one stored row for each slate.

`tables` reads and types the sources, `group` brings each slate's rows together in Spark, and
`assemble` turns those groups into slates inside the workers.
"""
