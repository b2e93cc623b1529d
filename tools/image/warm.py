"""Use the installed app once, so that Python, Numba and Matplotlib store what they compile.

Only the modules that are imported get bytecode, which keeps the image small.
"""

import ast
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import bids_mrfparc
from bids_mrfparc.cli import demo
from bids_mrfparc.cli.environment import prepared


def run_every_import() -> None:
    """Also those inside functions, so that a library that cannot load fails the build."""
    for source in Path(bids_mrfparc.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(source.read_bytes())):
            if isinstance(node, ast.Import) or (
                isinstance(node, ast.ImportFrom) and not node.level
            ):
                exec(ast.unparse(node), {})


def compile_resampling() -> None:
    """The demo has no transforms and no raw scans, so it does not reach these kernels."""
    import numpy as np

    from bids_mrfparc.methods.interpolation import cubic_at, linear_at, linear_on, spline_of
    from bids_mrfparc.methods.warping import displace
    from bids_mrfparc.spaces.grid import Volume
    from bids_mrfparc.spaces.native import NativeLookup, SmoothLookup

    displace(np.zeros((1, 3)), np.arange(1), np.eye(4), np.zeros((2, 2, 2, 3), np.float32), 0, 2)
    cube = Volume.of(np.ones((2, 2, 2), bool), np.eye(4))
    lookup = NativeLookup.of(cube.grid, lambda points: points, cube).only(np.ones(8, bool))
    SmoothLookup(lookup, cube.data).vote(cube.data.astype(np.int16))
    linear_at(cube.data, np.eye(4), np.zeros((1, 3)))
    linear_on(cube.data, np.eye(4), (2, 2, 2))
    cubic_at(spline_of(cube.data), np.eye(4), np.zeros((1, 3)))


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        if code := demo.main([folder, "--patients", "1"]):
            sys.exit(code)
    with prepared(omp_nthreads=1):
        compile_resampling()
        run_every_import()
