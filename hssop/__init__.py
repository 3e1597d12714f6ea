"""Any Toeplitz matrix as a fast SciPy linear operator, and fastest on smooth kernels."""

from hssop import gp, kernels, proxy
from hssop._core.errors import AccuracyWarning, CompressionError
from hssop._functions import matmul_toeplitz, solve_toeplitz
from hssop._operator import HSSOperator
from hssop._toeplitz import ToeplitzHSSOperator

__all__ = [
    "AccuracyWarning",
    "CompressionError",
    "HSSOperator",
    "ToeplitzHSSOperator",
    "gp",
    "kernels",
    "matmul_toeplitz",
    "proxy",
    "solve_toeplitz",
]
__version__ = "0.2.0"
