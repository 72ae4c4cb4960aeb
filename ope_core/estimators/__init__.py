"""The estimators. Each is a file here and a line in ESTIMATORS; `base.Estimator` says how."""

from collections.abc import Collection

from ope_core.errors import InputError, nearest
from ope_core.estimators.base import Estimator
from ope_core.estimators.cascade_dr import CascadeDR
from ope_core.estimators.dm import DM
from ope_core.estimators.dr import DR
from ope_core.estimators.iips import IIPS, SNIIPS
from ope_core.estimators.ips import IPS, SNIPS
from ope_core.estimators.pbm import PBM, PBMDR
from ope_core.estimators.pi import PI
from ope_core.estimators.recommended import Recommended
from ope_core.estimators.rips import RIPS, SNRIPS

ESTIMATORS: dict[str, Estimator] = {
    "ips": IPS(),
    "iips": IIPS(),
    "rips": RIPS(),
    "cdr": CascadeDR(),
    "snips": SNIPS(),
    "sniips": SNIIPS(),
    "snrips": SNRIPS(),
    "dr": DR(),
    "dm": DM(),
    "pbm": PBM(),
    "pbm_dr": PBMDR(),
    "pi": PI(),
    "recommended": Recommended(),
}


def selected(names: Collection[str] | None) -> dict[str, Estimator]:
    """The estimators asked for; all by default."""
    names = ESTIMATORS if names is None else [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in ESTIMATORS:
            raise InputError(f"No estimator is called {name!r}. {nearest(name, ESTIMATORS)}")
    return {name: estimator for name, estimator in ESTIMATORS.items() if name in names}


def needs(names: Collection[str] | None) -> set[str]:
    """The costly things that those estimators read: see `Estimator.needs`."""
    return {need for estimator in selected(names).values() for need in estimator.needs}
