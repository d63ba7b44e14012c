import re

import pytest

from betatensor.files.read import read


@pytest.fixture
def write(tmp_path):
    """Write text or bytes exactly as given, and return the path."""

    def write_file(content, name="data.tns"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write_file


@pytest.fixture
def refused():
    """Check that reading fails with one line that names the file and matches a pattern."""

    def check(path, pattern, **options):
        with pytest.raises(ValueError, match=f"^{re.escape(str(path))}") as caught:
            read(path, **options)
        # The folder is named after the test, so it could match.
        message = str(caught.value).removeprefix(str(path)).replace(str(path.parent), "")
        assert re.search(pattern, message)
        assert "\n" not in str(caught.value)

    return check
