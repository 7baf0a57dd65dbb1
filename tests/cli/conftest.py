import shlex

import pytest

from pyromf.cli import main


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(line, status=0):
        code = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert code == status, err
        if status:
            assert (out, err.count("\n"), err[:7]) == ("", 1, "error: ")
        return err if status else out + err

    return call
