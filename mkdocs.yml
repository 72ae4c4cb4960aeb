# `make docs` builds the manual into site/. `.venv/bin/mkdocs serve` shows it on loopback.
site_name: slate-ope
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false  # it would be loaded from another host
extra_css: [tools/site.css]
hooks: [docs/tools/site_hooks.py]
exclude_docs: |
  tools/*.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Start:
      - start/install.md
      - start/lists.md
      - start/tutorial.md
      - start/logging.md
      - start/exploring.md
  - How-to:
      - how-to/logs.md
      - how-to/policies.md
      - how-to/serving.md
      - how-to/metrics.md
      - how-to/review.md
      - how-to/python.md
      - how-to/airflow.md
      - how-to/where-it-runs.md
      - how-to/runbook.md
  - Concepts:
      - concepts/how-it-works.md
      - concepts/over-time.md
      - concepts/estimators.md
      - concepts/recommended.md
      - concepts/accuracy.md
      - concepts/glossary.md
  - Reference:
      - reference/commands.md
      - reference/config.md
      - reference/input.md
      - reference/gate.md
      - reference/result.md
      - reference/python.md
      - reference/mlflow.md
      - reference/drawing.md
      - reference/performance.md
      - reference/architecture.md
