import pytest

from tests.runtime.conftest import exported, runtime  # noqa: F401


@pytest.fixture
def page(browser):
    """An error that a script does not catch fails the test."""
    errors = []
    with browser.new_context() as profile:
        profile.set_default_timeout(120_000)
        profile.on("weberror", lambda event: errors.append(event.error.message))
        yield profile.new_page()
    assert errors == []
