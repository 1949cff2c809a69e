"""Machine code is made once, wherever it can be kept."""

import os
import subprocess
import sys

from llvmlite.binding import Linkage

from ksieb_torch.cli.app import compile_ahead
from ksieb_torch.compiled import fast_path, fitting
from ksieb_torch.compiled.cache import folder_with_code

COUNT = """
from numba.core.event import install_recorder
with install_recorder("numba:compile") as compiling:
    {}
print(len(compiling.buffer))
"""
SMALLEST = COUNT.format(
    "import numpy as np; from ksieb_torch.compiled.acting import pick; "
    "assert pick(np.ones((1, 1)), 1, np.zeros(1, int), np.ones((1, 1)))"
)
EVERYTHING = COUNT.format("""import numpy as np
    from ksieb_torch import KSiege, KSiegeRanker
    for policy, x in (KSiege(3, 4, held_rows=80), (400, 3)), (KSiegeRanker(2), (400, 4, 2)):
        for rows in np.split(np.random.default_rng(0).normal(size=x), [1, 2, 100, 200, 399]):
            slate = policy.slate(rows.astype("float32"), 2, [1, 1, 0, 1])
            policy.update(rows, slate.arm, (slate.arm * rows.flat[0]).sin(), slate.propensity)
            policy.update(rows, policy.actor().act(rows).arm, np.ones(len(rows)))
            policy.probs(rows[0])""")


def compilations(code, folder=None, workers=1):
    environment = os.environ | ({"NUMBA_CACHE_DIR": str(folder)} if folder else {})
    command = [sys.executable, "-c", code]
    runs = [subprocess.Popen(command, env=environment, stdout=-1) for _ in range(workers)]
    return [sum(map(int, run.communicate()[0].split())) for run in runs]


def test_after_compiling_ahead_a_second_process_compiles_nothing(capsys):
    compile_ahead()
    assert str(folder_with_code()) in capsys.readouterr().out
    assert compilations(EVERYTHING) == [0]


def test_one_of_several_workers_compiles_and_a_folder_that_takes_no_writes_is_still_read(tmp_path):
    idle, busy = sorted(compilations(SMALLEST, tmp_path, workers=2))
    assert idle == 0 < busy
    # Permissions do not bind root, so a folder stands where each process would write its lock.
    (folder,) = tmp_path.iterdir()
    (folder / "lock").unlink(missing_ok=True)
    (folder / "lock").mkdir()
    assert compilations(SMALLEST, tmp_path) == [0]


def test_code_that_a_read_only_folder_lacks_is_kept_in_another(tmp_path):
    def in_folders(*names):
        """The last takes writes."""
        folders = [str(tmp_path / name / "code") for name in names]
        return (
            "import pathlib, ksieb_torch.compiled.cache as cache\n"
            f"cache.folders = lambda: [pathlib.Path(one) for one in {folders}]\n"
            "cache.writable_folder = lambda: cache.folders()[-1]\n"
        )

    probe = COUNT.format("from ksieb_torch.compiled.probe import *; check_kernels_work()")
    assert compilations(in_folders("image") + probe)[0] > 0
    assert compilations(in_folders("image", "home") + SMALLEST)[0] > 0
    assert compilations(in_folders("image", "home") + SMALLEST + probe) == [0]


def test_with_nowhere_to_keep_the_code_it_is_compiled_in_memory(tmp_path):
    (tmp_path / "file").touch()
    assert compilations(SMALLEST, tmp_path / "file" / "cache")[0] > 0


def test_kernels_share_no_code_so_the_process_that_compiles_rounds_as_the_others_do():
    """Ranks must agree to the bit, and on a new machine only one of them compiles."""
    compile_ahead()
    shared = []
    for kernel in fitting.fit, fast_path.learn:
        module = kernel.overloads[kernel.signatures[0]].library._get_module_for_linking()
        names = {one.name for one in module.functions if one.linkage != Linkage.internal}
        shared.append({name for name in names if "ksieb_torch" in name})
    assert all(shared)
    assert not set.intersection(*shared)
