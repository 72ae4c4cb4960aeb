"""The fit step: the reward model, from a bounded sample on the driver."""

import importlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ope_core.model.requests import declared_curve
from ope_core.policies.weights import with_marginals
from ope_core.q import FittedQ, fit_q, sample_size
from ope_jobs.base import arrow, limits
from ope_jobs.base.errors import InputError, nearest
from ope_jobs.config import Config
from ope_jobs.night.prepared import Prepared, metrics_of, survivors
from ope_jobs.night.reuse import ByPolicy, Work
from ope_jobs.night.slates import StoredSlates
from ope_jobs.night.totals import Totals
from ope_jobs.spark.versions import to_arrow
from ope_jobs.store.batch import Batch, Shape, by_pinned, unpacked
from ope_jobs.store.nights import Folder, Output, fingerprint

_SAMPLE_CELLS = 2**25  # slates x candidates x columns: 256 MiB of doubles


@dataclass(frozen=True, kw_only=True)
class Model(ByPolicy):
    """The manifest of a night's reward models."""

    sample: int
    """The number of slates that the fit could choose from."""
    diagnostics: dict[str, dict[str, float]]
    """The held-out fit, by metric."""


def fit(work: Work) -> Output[Model]:
    def build(folder: Folder) -> Model:
        if work.slates.config.q_model == "paper":
            folder.write("ranks.arrow", arrow.to_ipc(_ranks(work.slates)))
        known, totals = work.reuse("model", _stored_q), Totals()
        held = known.models.policies if known and known.models else {}
        wanted = {*work.roster.targets.keys() - held.keys(), work.slates.config.baseline}
        sample = _prepared_sample(work, wanted, shape_for(work.slates, folder), totals)
        try:
            q = _fit(work.slates, sample, known)
            folder.write("q.bin", q.to_bytes())
        except InputError as error:
            raise InputError(f"q_model: {error}") from None
        return Model(
            digests=work.digests(without=totals.failures),
            failures=totals.failures,
            sample=len(sample.rows),
            diagnostics=q.diagnostics,
        )

    digest = fingerprint(work.digests())
    return work.night.publish("model", digest, build, work.must_retry("model")).typed(Model)


def _stored_q(folder: Folder, names: set[str]) -> FittedQ:
    return FittedQ.from_bytes(folder.read("q.bin")).only(names)


def _prepared_sample(work: Work, names: set[str | None], shape: Shape, totals: Totals) -> Prepared:
    config = shape.config
    # With a policy for each logging arm there is no one logger, and the fit does without.
    logger = config.logging.logger
    if not logger and config.impressions.kind == "recomputed":
        logger = config.logging.specs[0]
    slates, preparer = work.of(names, shape)
    batch = Batch(shape, fit_sample(slates, sample_size(q_model_of(config))))
    sample = preparer.prepare(batch, logger, totals)
    survivors(work.roster, totals)
    assert sample is not None  # or the logger has failed
    if config.position_bias:
        declared_curve(config.position_bias, sample.slates)
    return sample


def _fit(slates: StoredSlates, sample: Prepared, known: FittedQ | None) -> FittedQ:
    config = slates.config
    return fit_q(
        with_marginals(sample.slates, sample.logging),
        sample.policies,
        metrics_of(config),
        q_model_of(config),
        sample.logging if config.logging.logger else None,
        baseline=config.baseline,
        position_bias=config.position_bias,
        night=slates.summary.slates(config, "used"),
        known=known,
    )


def shape_for(slates: StoredSlates, model: Folder) -> Shape:
    """Batches as the model in that folder reads them."""
    if slates.config.q_model != "paper":
        return slates.shape
    hashes, ranks = (c.to_numpy() for c in arrow.from_ipc(model.read("ranks.arrow")).columns)
    return replace(slates.shape, ranks=(hashes, ranks))


def q_model_of(config: Config) -> Any:
    """The `q_model` as `ope_core` takes it."""
    spec = config.q_model
    if isinstance(spec, str):
        return spec
    from sklearn.base import is_regressor
    from sklearn.utils import all_estimators

    module, _, name = spec.class_path.rpartition(".")
    try:
        kind = getattr(importlib.import_module(module), name)
        model = kind(**spec.params) if hasattr(kind, "fit") else None
        if model is not None and is_regressor(model):
            model._validate_params()
            return model
    except (ImportError, AttributeError):
        pass
    except (TypeError, ValueError) as error:
        raise InputError(f"q_model.params: {error}") from None
    known = [f"{k.__module__.split('._')[0]}.{name}" for name, k in all_estimators("regressor")]
    raise InputError(
        f"q_model: {spec.class_path} is no regressor. {nearest(spec.class_path, known)}"
    )


def fit_sample(slates: StoredSlates, most: int) -> pa.RecordBatch:
    """Up to about `most` slates, by their keys, so the fit does not depend on the partitioning."""
    summary, catalogue = slates.summary, slates.catalogue
    width = summary.most_candidates if catalogue is None else len(catalogue)
    # The policies' columns are not counted, or declaring one would change the others' samples.
    depth = 8 + len(slates.config.features)
    wanted = min(most, max(100, _SAMPLE_CELLS // (width * depth)))
    size = summary.slates(slates.config, "used")
    rows = slates.collect(replace(slates.evaluated, share=wanted / max(size, 1)))
    if not len(rows):
        raise InputError("No slate of the logging arm is usable. See the gate's warnings.")
    sample = by_pinned(rows.sort_by("key").combine_chunks().to_batches()[0])[0]
    del rows
    pa.default_memory_pool().release_unused()  # the fit is the driver's peak
    return sample


def _ranks(slates: StoredSlates) -> pa.Table:
    """Each item's rank among the night's sorted ids, by the item's hash."""
    table = slates.catalogue
    if table is None:
        items = slates.logged(slates.used).mapInArrow(_items, "item string")
        table = to_arrow(items.distinct().limit(limits.CATALOGUE + 1))
    if len(table) > limits.CATALOGUE:
        raise InputError(
            f"`q_model: paper` learns from item ids, and there are over {limits.CATALOGUE:,}. "
            "Use `q_model: default`."
        )
    ids = table["item"].combine_chunks()
    hashes = arrow.hash_text(ids.take(arrow.id_order(ids)))
    order = np.argsort(hashes)
    return pa.table({"hash": hashes[order], "rank": order})


def _items(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for rows in batches:
        items = unpacked(rows, "candidate_items", pa.string()).flatten()
        yield pa.record_batch({"item": items.unique()})
