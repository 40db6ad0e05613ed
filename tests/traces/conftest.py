import pytest

from stl_gym.cli import main


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8", name="trace.csv"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


@pytest.fixture
def run(capsys):
    """`stl-gym check`: its status, its output and its messages."""

    def run(*arguments):
        with pytest.raises(SystemExit) as caught:
            main(["check", *map(str, arguments)])
        return caught.value.code, *capsys.readouterr()

    return run
