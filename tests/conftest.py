import gc
import os
import signal
import subprocess
import sys

import jax
import pytest
from hypothesis import settings

from benchmarks.cases import SHARED
from benchmarks.tools.timing import release_programs

# Compiling is most of the suite's time; this flag and `light_compilation` cut it to a third. XLA
# aborts on a flag that it does not know, so it is tried in another process first.
QUICK = "--xla_cpu_use_fusion_emitters=false"
if "XLA_FLAGS" not in os.environ:
    trial = [sys.executable, "-c", "import jax; assert jax.default_backend() == 'cpu'"]
    known = subprocess.run(trial, env=os.environ | {"XLA_FLAGS": QUICK}, capture_output=True)
    os.environ["XLA_FLAGS"] = QUICK if known.returncode == 0 else ""
if "xla_force_host_platform_device_count" not in os.environ["XLA_FLAGS"]:
    jax.config.update("jax_num_cpu_devices", 4)
# Tracing makes so many small objects that collecting at the usual rate takes 5% of the time.
gc.set_threshold(200_000)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def light_compilation(request):
    jax.config.update("jax_disable_most_optimizations", "heavy" not in request.keywords)


@pytest.fixture(autouse=True, scope="module")
def few_programs():
    yield
    release_programs()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def become_a_gpu(monkeypatch):
    """After the call that it gives, the package traces what it would for a GPU."""

    def switch():
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        jax.clear_caches()

    yield switch
    jax.clear_caches()


@pytest.fixture
def shared():
    if not SHARED.exists():
        pytest.skip("the shared data folder is absent")
    return SHARED


@pytest.fixture
def compilations():
    """A list that grows by one with each program that XLA compiles."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run the command in this process: (exit code, standard output, standard error)."""
    from iadmmn_jax.cli import _runtime, main

    monkeypatch.setattr(_runtime, "_keep_compilations", lambda: None)

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def cache_home(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture
def launch(cache_home):
    """Start the command as a process of its own."""
    started = []

    def start(*arguments):
        command = [sys.executable, "-m", "iadmmn_jax", *map(str, arguments)]
        environment = os.environ | {"XDG_CACHE_HOME": str(cache_home), "JAX_PLATFORMS": "cpu"}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        # A background job inherits an ignored SIGINT; a handled one is reset for the child.
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        started.append(subprocess.Popen(command, env=environment, **pipes))
        signal.signal(signal.SIGINT, previous)
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()
