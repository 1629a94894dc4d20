import subprocess
import sys

PROGRAM = """
import sys, torch
from gcc_ray.models.loaders.lazy_compiler import lazy_compiler

disable = torch.compiler.disable
with lazy_compiler():
    from torch._dynamo.utils import is_compile_supported

    @torch.compiler.disable
    def compiling():
        return torch.compiler.is_compiling()

assert torch.compiler.disable is disable and not [name for name in sys.modules if name.startswith("torch._dynamo")]
assert is_compile_supported("cpu") == sys.modules["torch._dynamo"].utils.is_compile_supported("cpu")
assert torch.compile(lambda x: x + compiling(), backend="eager")(torch.zeros(())) == 0
"""


def test_the_compiler_comes_only_when_it_is_used_and_works_as_ever():
    subprocess.run([sys.executable, "-c", PROGRAM], check=True)
