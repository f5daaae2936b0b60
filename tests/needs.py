import os

import pytest


def require(present, reason):
    """Skip a test on a machine that lacks something. In CI that is a failure."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
