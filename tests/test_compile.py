"""Kernels are finished once, and their cache serves several processes and a read-only install."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from streamdpc import _linking
from streamdpc._compile import inner_kernel, kernel
from streamdpc.hosting import FORMAT_VERSION

MODULE = """
import numpy as np
from streamdpc._compile import kernel, lean_kernel, on_compile

@lean_kernel
def total(x):
    return x[0] + x[1]

@kernel
def doubled(x):
    return np.full(1, 2 * total(x))

with on_compile(lambda: print("compiling")):
    print(doubled(np.ones(2))[0], total(np.ones(2)))
"""
PAIR = """
from streamdpc._compile import kernel, meanwhile, on_compile

slow = kernel(lambda x: x + 1)

@kernel
def other(x):
    return x + 2

def rehearse():
    other(1)

def main():
    with meanwhile(slow, rehearse):
        print(slow(1))
    with on_compile(lambda: print("compiling")):
        print(other(1))
"""
REHEARSED = """
import gc
from streamdpc import DPCDetector, _linking, hosting
from streamdpc.engine.core import rehearse

def loaded():
    kernels = (k for k in gc.get_objects() if type(k) is _linking.Kernel)
    return {(k.__name__, types) for k in kernels for types in k.overloads}

rehearse()
before = loaded()
hosting.compile_for(DPCDetector())
print([name for name, _ in loaded() - before])
"""


def test_numba_still_has_what_is_overridden():
    for cls in (_linking._Library, _linking._Unfinished, _linking._Finished, _linking.Kernel):
        for name in vars(cls):
            assert name.startswith("__") or name == "_abc_impl" or hasattr(cls.__base__, name), name


def test_an_inner_kernel_gets_no_machine_code_and_no_name_that_others_could_call():
    @inner_kernel
    def inner(x):
        return x[0] + 1

    @kernel
    def outer(x):
        return inner(x)

    assert outer(np.ones(1)) == 2
    (compiled,) = inner.overloads.values()
    assert not compiled.target_context.codegen()._engine.is_symbol_defined(
        compiled.fndesc.mangled_name
    )


def test_a_second_process_caches_the_other_kernels_while_the_slow_one_compiles(tmp_path):
    (tmp_path / "pair.py").write_text(PAIR)
    code = "import pair, streamdpc._compile as c; c.n_cores = lambda: 2; pair.main()"
    command = [sys.executable, "-c", code]
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert subprocess.check_output(command, cwd=tmp_path, env=env, text=True) == "2\n3\n"


def test_the_rehearsal_compiles_all_that_a_stream_needs_but_the_step():
    command = [sys.executable, "-c", REHEARSED]
    assert subprocess.check_output(command, text=True) == "['advance']\n"


@pytest.mark.parametrize(
    "arguments",
    [
        ["--help"],
        ["inspect", "exports/sensors"],
        ["status", "--state", f"format-{FORMAT_VERSION}/state_flag"],
        ["status", "--state", f"format-{FORMAT_VERSION}/mqtt_folder"],
    ],
)
def test_a_command_that_only_looks_compiles_nothing(arguments, tmp_path):
    command = [sys.executable, "-m", "streamdpc_connectors", *arguments]
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert subprocess.check_output(command, cwd=Path(__file__).parent / "data", env=env)
    assert not list(tmp_path.rglob("*.nbc"))


def start(folder):
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    env["XDG_CACHE_HOME"] = str(folder / "home")
    command = [sys.executable, str(folder / "module.py")]
    return subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True)


def test_two_processes_fill_the_cache_of_a_read_only_install_at_once(tmp_path):
    (tmp_path / "module.py").write_text(MODULE)
    (tmp_path / "__pycache__").write_text("a file, so that not even root can make the folder")
    outputs = [process.communicate()[0] for process in [start(tmp_path), start(tmp_path)]]
    assert all(output.endswith("4.0 2.0\n") for output in outputs)
    assert "compiling" in "".join(outputs)
    assert start(tmp_path).communicate()[0] == "4.0 2.0\n"
