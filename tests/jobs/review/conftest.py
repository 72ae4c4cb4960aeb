import pytest

from ope_jobs.cli import main
from tests.conftest import Outcome


@pytest.fixture
def review(home, tmp_path, capsys):
    """Run `ope review` on the test's config, in this process and without Spark."""

    def run(*arguments):
        capsys.readouterr()
        status = main(["review", str(tmp_path / "ope.yaml"), *map(str, arguments)])
        return Outcome(status, *capsys.readouterr())

    return run
