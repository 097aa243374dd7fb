import jax
import pytest
from hypothesis import settings

import jaxfwd

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def shared_programs(tmp_path_factory):
    """One cache for the whole run, so that workers and commands share what they compile."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if base.name.startswith("popen-gw") else base) / "programs"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXFWD_CACHE", str(folder))
        yield jaxfwd.enable_cache()
