"""The validation's one pass over the slates: each arm's rewards, the propensities, the weights."""

from collections.abc import Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from ope_core.data.metrics import Metric
from ope_core.data.slates import Slates
from ope_core.diagnostics.calibration import tally_propensities
from ope_core.diagnostics.support import tally_support
from ope_core.scoring import tally_logged
from ope_jobs.base import arrow
from ope_jobs.base.layout import USED
from ope_jobs.night.prepared import Preparer, metrics_of, tally_count
from ope_jobs.night.totals import Totals
from ope_jobs.store.batch import Batch


@dataclass(frozen=True)
class Scan:
    preparer: Preparer

    def __call__(self, rows: pa.RecordBatch, totals: Totals) -> None:
        shape = self.preparer.shape
        metrics, arms = metrics_of(shape.config), shape.config.logging.arm
        _tally_arms(rows, Batch(shape, rows).outcomes, metrics, totals)
        rows = rows.filter(pc.equal(rows["outcome"], USED))
        if arms:
            rows = rows.filter(pc.is_in(rows["arm"], pa.array(arms)))
        for batch in self.preparer(rows, totals):
            totals.add(("propensities",), tally_propensities(batch.slates, batch.logging))
            for name, built in batch.targets.items():
                totals.add(("unscored", name), tally_count(batch.slates, ~built.scored))
            for part in batch.scored():
                for name, policy in part.policies.items():
                    try:
                        tally = tally_support(part.slates, policy, part.logging)
                    except Exception as error:
                        totals.fail(name, error)
                    else:
                        totals.add(("support", name), tally)


def _tally_arms(
    rows: pa.RecordBatch, slates: Slates, metrics: Mapping[str, Metric], totals: Totals
) -> None:
    arms = rows["arm"].unique().to_pylist()
    for arm in arms:
        own = slates if len(arms) == 1 else slates.take(arrow.to_numpy(pc.equal(rows["arm"], arm)))
        for metric, tally in tally_logged(own, metrics).items():
            totals.add(("arm", arm, metric), tally)
