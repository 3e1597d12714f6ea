"""Large Toeplitz matrices as fast SciPy linear operators, in HSS form."""

from hssop import kernels, proxy
from hssop._core.errors import AccuracyWarning, CompressionError
from hssop._functions import matmul_toeplitz, solve_toeplitz
from hssop._operator import HSSOperator
from hssop._toeplitz import ToeplitzHSSOperator

__all__ = [
    "AccuracyWarning",
    "CompressionError",
    "HSSOperator",
    "ToeplitzHSSOperator",
    "kernels",
    "matmul_toeplitz",
    "proxy",
    "solve_toeplitz",
]
__version__ = "0.1.0"
