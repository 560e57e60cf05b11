"""Kernels are finished once, and their cache serves several processes and a read-only install."""

import os
import subprocess
import sys

import numpy as np

from streamdpc import _linking
from streamdpc._compile import inner_kernel, kernel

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
