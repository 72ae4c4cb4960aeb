"""The completion script, in a real bash."""

import subprocess

import pytest

from ope_jobs.cli import main


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("airf", "airflow"),
        ("airflow da", "dags-folder"),
        ("run --da", "--date"),
        ("check sh", "shop.yaml"),
    ],
)
def test_bash_completes_commands_options_and_files(tmp_path, capsys, typed, offered):
    assert main(["completion", "bash"]) == 0
    (tmp_path / "shop.yaml").touch()
    press_tab = f"""
        COMP_WORDS=(ope {typed}); COMP_CWORD={len(typed.split())}
        _shtab_ope; echo "${{COMPREPLY[@]}}"
    """
    script = capsys.readouterr().out + press_tab
    done = subprocess.run(["bash"], input=script, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.split() == [offered]
