import pytest


@pytest.fixture
def saved(tmp_path):
    """Return a function that saves a text, and returns its path."""

    def save(text, name="log.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save
