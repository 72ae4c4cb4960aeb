"""Shows broken configs among Airflow's DAG import errors.

An error hides every DAG of the file that raises it, so this file has none of its own.
"""

from ope_jobs.airflow.defaults import broken_callbacks
from ope_jobs.airflow.surfaces import find_surfaces
from ope_jobs.base.errors import InputError

surfaces, problems = find_surfaces()
problems += [problem for surface in surfaces for problem in broken_callbacks(surface)]
if problems:
    raise InputError("\n".join(problems))
