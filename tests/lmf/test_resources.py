"""Memory limits, clusters and the command's cache."""

import jax
import pytest

from iadmmn_jax._util import _memory
from iadmmn_jax.lmf.fitting import _placement


@pytest.mark.parametrize("version", [0, 1])
def test_a_cgroup_s_use_is_subtracted(version, tmp_path, monkeypatch):
    controller, limit, use, reclaimable = _memory._CGROUP_FILES[version]
    folder = tmp_path / controller / "slurm" / "job"
    folder.mkdir(parents=True)
    (folder / limit).write_text("1000000\n")
    (folder / use).write_text("700000\n")
    (folder / "memory.stat").write_text(f"anon 5\n{reclaimable} 100000\n")
    (tmp_path / "own").write_text(f"0:{controller}:/slurm/job/step\n")
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_memory, "_MEMBERSHIP", tmp_path / "own")
    assert _memory.available() == 400_000 // jax.local_device_count()


def test_under_slurm_a_process_keeps_all_its_devices(monkeypatch):
    class ConnectingError(Exception):
        pass

    def refuse(*arguments, **settings):
        raise ConnectingError

    from jax._src import distributed, xla_bridge

    names = {"JOB_ID": 7, "STEP_NODELIST": "localhost", "NTASKS": 2, "PROCID": 1, "LOCALID": 1}
    for name, value in names.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setattr(xla_bridge, "backends_are_initialized", lambda: False)
    monkeypatch.setattr(distributed, "global_state", distributed.State())
    monkeypatch.setattr(distributed._jax, "get_distributed_runtime_client", refuse)
    with pytest.raises(ConnectingError):
        _placement.join("localhost:1,2,1")
    assert xla_bridge.CUDA_VISIBLE_DEVICES.value == "all"
