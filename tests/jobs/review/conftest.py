from dataclasses import replace

import pytest

from ope_core.inference.check import Check
from ope_jobs.cli import main
from ope_jobs.results.pool import Pool
from tests.conftest import Outcome


@pytest.fixture
def review(home, tmp_path, capsys):
    """Run `ope review` on the test's config, in this process and without Spark."""

    def run(*arguments):
        capsys.readouterr()
        status = main(["review", str(tmp_path / "ope.yaml"), *map(str, arguments)])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def checks(monkeypatch):
    """Give the policies chosen checks, which a small log would not: new=("served", "open").

    Each measures +4% of the baseline's value, from +1% to +7%. Other policies get none.
    """
    judge = Pool.judge

    def choose(**chosen):
        def check_of(policy, result):
            if policy not in chosen:
                return None
            (by, status), estimate = chosen[policy], result["recommended"]
            base = estimate.value - estimate.lift
            return Check(by, 0.04 * base, 0.01 * base, 0.07 * base, status)

        def checked(*arguments):
            found = judge(*arguments)
            return {key: replace(r, check=check_of(key[0], r)) for key, r in found.items()}

        monkeypatch.setattr(Pool, "judge", checked)

    return choose
