import gc
import os

import jax
import pytest
from hypothesis import HealthCheck, settings

# The suite's time is nearly all compilation, and most of that is spent on making the machine code fast.
# The examples and the manual run with the default compiler, and so does the suite if XLA_FLAGS is set.
FLAGS = (
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1"
)
OLDER_GENERATOR = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", FLAGS + OLDER_GENERATOR)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 2)
# Tracing makes millions of objects that live on in JAX's caches, and the collector would visit them all.
gc.set_threshold(200_000, 50, 1000)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=15,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def with_checkpoints(monkeypatch):
    """The tests' problems are tiny, so their gradients would otherwise never run the loop backwards."""
    monkeypatch.setattr("jaxmork.integration.derivatives.sensitivities.CARRIED", 0)


@pytest.fixture
def builds(monkeypatch):
    """A list that grows with each program that `solve` builds."""
    from jaxmork.integration.call import compiled

    found, original = [], compiled.assemble_solution
    monkeypatch.setattr(compiled, "assemble_solution", lambda *a, **k: found.append(1) or original(*a, **k))
    return found
