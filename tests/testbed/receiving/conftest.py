import pytest

import testbed


@pytest.fixture
def run(tmp_path_factory):
    def run(campaign, lab=None, settings=None, **keys):
        out = tmp_path_factory.mktemp("run")
        return testbed.run(campaign | keys, lab, out, settings, workers=1, progress=False)

    return run
