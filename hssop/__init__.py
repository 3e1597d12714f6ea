"""Any Toeplitz matrix as a fast SciPy linear operator, and fastest on smooth kernels."""

from hssop import gp, kernels, proxy
from hssop._operators.block_operator import BlockToeplitzOperator
from hssop._operators.functions import (
    lstsq_toeplitz,
    matmul_toeplitz,
    solve_block_toeplitz,
    solve_toeplitz,
)
from hssop._operators.grid_operator import ToeplitzGridOperator
from hssop._operators.hankel_operator import HankelOperator
from hssop._operators.hss_operator import HSSOperator
from hssop._operators.toeplitz_operator import ToeplitzHSSOperator
from hssop._runtime.errors import AccuracyWarning, CompressionError

__all__ = [
    "AccuracyWarning",
    "BlockToeplitzOperator",
    "CompressionError",
    "HSSOperator",
    "HankelOperator",
    "ToeplitzGridOperator",
    "ToeplitzHSSOperator",
    "gp",
    "kernels",
    "lstsq_toeplitz",
    "matmul_toeplitz",
    "proxy",
    "solve_block_toeplitz",
    "solve_toeplitz",
]
__version__ = "0.3.0"
