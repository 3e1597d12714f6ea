"""A plan is the list of algorithms that a task will try, in order. Running one logs each outcome.

Each record on the ``hssop`` logger that comes from here has an attribute ``plan``, and one that
reports an outcome also has an attribute ``decision``. Tests read those, never the text.
"""

import enum
import logging
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from hssop._runtime.errors import log

T = TypeVar("T")


class Task(enum.Enum):
    """What a plan is for."""

    OPERATOR = "represent an operator"
    DRAW = "represent a covariance for drawing"
    GRADIENT = "represent a matrix for its determinant and gradient"
    BUILD_TREE = "build a tree"
    FACTOR_TREE = "factor a tree"
    TREE_OR_EXACT = "solve with a tree whose exact entries are known"
    SOLVE = "solve"
    LEAST_SQUARES = "solve by least squares"
    ITERATE = "iterate"
    DETERMINANT = "find the determinant"
    SQUARE_ROOT = "find a square root"
    EIGENVALUES = "find eigenvalues"
    TRACE = "find the trace of a solve"
    NORM = "estimate a norm"
    SCALE = "scale an uneven diagonal"
    COMBINE = "combine operands"
    PARTIAL_PRODUCT = "find rows of a product"
    BLOCK = "find a block"
    ONE_SHOT_SOLVE = "solve_toeplitz"
    ONE_SHOT_PRODUCT = "matmul_toeplitz"
    COVARIANCE = "solve with the covariance of the observed values"
    COVARIANCE_BY_TREE = "use the tree of the covariance"
    VARIANCES = "find the posterior variances"
    ADDED_VARIANCES = "find what the gaps add to the variances"
    INVERSE_SUMS = "sum the diagonals of a covariance's inverse"


class Algorithm(enum.Enum):
    """Every algorithm that a plan can name. The comments give the modules that implement them."""

    # A dense array, by LAPACK: LU, Cholesky, QR or eigvalsh, as the task needs (_dense/).
    DENSE = "a dense matrix"

    # The first column and row as they are, multiplied by FFT (_matrices/toeplitz.py).
    FFT = "the exact matrix, by FFT"

    # Trees (_hss/build/search.py).
    LOW_RANK_TREE = "a tree of low rank"
    # It warns if it misses rtol, and raises if it is useless.
    ANY_TREE = "the best tree of any rank"
    NOISY_TREE = "a tree of low rank that stops at the noise in the entries"
    TIGHTER_TREE = "a tree of low rank, built again to a tighter tolerance"
    UNCHECKED_TREE = "an unchecked tree of low rank, as a preconditioner"

    # What is done with a tree (_hss/factor/, _hss/apply/, _hss/norm.py).
    HSS_CHOLESKY = "HSS Cholesky factorization"
    WHITENING = "one pass up the tree that whitens the data"  # in _hss/factor/whitening.py
    WOODBURY = "Woodbury's identity, node by node"
    ULV = "ULV factorization"
    TREE_SOLVE = "the factors of the tree"
    TREE_SOLVE_UNLESS_GROWING = "the factors of the tree, or substitution if the solution grows"
    REFINED_TREE_SOLVE = "the factors of the tree, and refinement against the exact matrix"
    BISECTION = "bisection on the inertia"
    TREE_TRAVERSAL = "one pass over the levels of the trees"
    PARTIAL_SWEEP = "a sweep of the subtrees that hold the rows"

    # Toeplitz solvers (_toeplitz/).
    SUBSTITUTION = "substitution"
    BANDED = "elimination within the band"
    LEVINSON = "Levinson's recursion"
    BLOCK_SCHUR = "the block Schur algorithm, step by step"  # in _native/lattice/systems.py
    SCHUR = "the superfast Schur algorithm"  # for a likelihood, in quadratic_form.py
    LATTICE = "CG, preconditioned by the Schur algorithm's Cholesky factor"
    # This step solves nothing, and so always declines. If it finds a null vector, the plan ends.
    NULL_VECTOR_TEST = "a search for a null vector"
    DEPENDENT_CHANNELS_TEST = "a search for silent or equal channels"  # likewise
    NORMAL_EQUATIONS = "CG on the normal equations"
    SHIFTED_SCHUR_GMRES = "GMRES, preconditioned by the Schur algorithm on a shifted matrix"
    CAUCHY_LIKE = "ULV factorization of the Cauchy-like transform"
    CAUCHY_LIKE_GENERATORS = "the Gohberg-Semencul formula, from the Cauchy-like transform"
    GOHBERG_SEMENCUL = "the Gohberg-Semencul formula"

    # Gaps and a diagonal (_toeplitz/capacitance.py, circulant.py and block_tridiagonal.py).
    CAPACITANCE = "the capacitance matrix of the gaps"
    CAPACITANCE_CG = "CG on the capacitance matrix"
    CIRCULANT_INVERSE = "the inverse of the circulant embedding"
    BLOCK_TRIDIAGONAL = "a block tridiagonal approximation of the inverse"

    # Grids (_grid/ and _solvers/kronecker.py), besides DENSE, which is a tree of one leaf.
    SKELETONS = "recursive skeletonization"
    KRONECKER = "the Kronecker product of a matrix for each axis"
    FAST_TRANSFORM = "the inverse of a matrix that a fast transform diagonalizes"

    # Least squares (_solvers/least_squares.py and normal_inverses.py). It also takes CAUCHY_LIKE
    # (_toeplitz/cauchy_rectangle.py), and FAST_TRANSFORM and CAPACITANCE (_grid/deconvolution.py).
    SQUARE_SOLVE = "the solver of a square matrix"
    AUTOCORRELATION = "the inverse of the autocorrelation"  # in _toeplitz/autocorrelation.py
    AUGMENTED_TREE = "the tree of the augmented system"  # in _hss/factor/augmented.py
    SHIFTED_SOLVES = "solves with the matrix, after any shift that stands for the damping"

    # Krylov methods (_solvers/krylov.py and lanczos.py).
    CG = "conjugate gradients"
    GMRES = "GMRES"
    LANCZOS = "Lanczos's method"
    INVERSE_LANCZOS = "Lanczos's method on the inverse"

    # Posterior variances (_gp/shifting.py and gap_variances.py), besides BANDED and CAPACITANCE.
    SHIFTING = "a solve for each change in the noise or the gaps"
    BY_GAPS = "a solve for each gap"
    BY_POINTS = "Trench's recurrence, and a solve for each point before or after the data"

    # One-shot solves (_one_shot/system.py).
    SUPERFAST = "the Toeplitz solvers of an operator"  # by the plan of `selector.toeplitz_solve`
    SHIFTED_DIAGONAL = "a solve with the diagonal shifted by 2e-13 of the norm"
    PIVOTED_ANYWAY = "a pivoted factorization, although the matrix is singular"

    # Products (_one_shot/multiply.py, _fft/convolution.py).
    DIRECT_SUM = "a sum term by term"
    CIRCULANT = "one circulant embedding"
    BLOCKED_FFT = "FFTs of blocks"
    FULL_PRODUCT = "full products"

    # The block of an operator (_operators/linear.py).
    BY_COLUMNS = "its columns"
    BY_ROWS = "its rows, as columns of the transpose"

    # Steps that the module which runs the plan carries out itself.
    SOLVER_PIVOTS = "the pivots that the plan for solving has already found"
    UNEVALUATED = "the products of the operands, in turn"
    COLUMN_SUM = "the sum of the first columns"
    EQUILIBRATION = "equilibration"
    NO_SCALING = "no scaling"

    def __str__(self) -> str:
        return self.value


class Iteration(NamedTuple):
    """A Krylov iteration, which is declined if it would not converge within ``max_iterations``.

    ``by`` is the preconditioner, or the iteration itself. Its rate is judged from the ``grace``-th
    step on. The solver behind it may take ``set_up`` nanoseconds to make.

    If a direct method comes later in the plan, it costs as much as ``direct_set_up`` steps, and
    then ``direct_each`` for each solve. It takes over once past solves would have paid for it.

    A tree that preconditions it is built to the ``tolerance``, relative to the norm. One that must
    first be searched for has a ``max_rank``.
    """

    by: Algorithm
    max_iterations: int
    grace: int
    set_up: float = math.inf
    direct_set_up: float = math.inf
    direct_each: float = 0.0
    tolerance: float = 0.0
    max_rank: int = 0

    def __str__(self) -> str:
        to = f" to {self.tolerance:.0e}" if self.tolerance else ""
        return f"up to {self.max_iterations} iterations, with {self.by}{to}"


class AccurateTree(NamedTuple):
    """A tree that reaches ``rtol``, which is declined if it needs more than ``max_rank``."""

    max_rank: int

    def __str__(self) -> str:
        return f"a tree of rank at most {self.max_rank} that reaches rtol"


class Embedding(NamedTuple):
    """A circulant that holds a grid's matrix, and its kernel out to ``padding`` times each side."""

    padding: int

    def __str__(self) -> str:
        return f"a circulant embedding, padded {self.padding} times"


Step = Algorithm | Iteration | AccurateTree | Embedding


class Declined(Exception):
    """Raised by a step that cannot do its task, with the reason, so that the next step is tried.

    If it is ``final``, the step has shown that no later one can succeed.
    """

    def __init__(self, reason: str, final: bool = False) -> None:
        super().__init__(reason)
        self.final = final


class Decision(NamedTuple):
    """The outcome of one step. ``declined`` is the reason, or None if the step did the task."""

    task: Task
    step: Step
    declined: str | None


class Plan(NamedTuple):
    """The steps to try for one task on a matrix of order ``n``, cheapest first."""

    task: Task
    n: int
    steps: tuple[Step, ...]

    def run(self, attempt: Callable[[Step], T], otherwise: Callable[[], T] | None = None) -> T:
        """Return the result of the first step whose ``attempt`` does not raise `Declined`.

        If every step declines, return the result of ``otherwise``. A plan whose last step never
        declines needs none.
        """
        if len(self.steps) > 1 and log.isEnabledFor(logging.DEBUG):
            self._log("the plan is " + "; then ".join(map(str, self.steps)))
        for step in self.steps:
            try:
                result = attempt(step)
            except Declined as declined:
                self.record(step, str(declined))
                if declined.final:
                    break
            else:
                self.record(step)
                return result
        if otherwise is None:
            raise AssertionError(f"every step of {self} declined")
        return otherwise()

    def choice(self) -> Step:
        """Log and return the step of a plan that has only one."""
        (step,) = self.steps
        self.record(step)
        return step

    def record(self, step: Step, declined: str | None = None) -> None:
        """Log the outcome of a step."""
        if log.isEnabledFor(logging.DEBUG):
            outcome = f"using {step}" if declined is None else f"not using {step}: {declined}"
            self._log(outcome, decision=Decision(self.task, step, declined))

    def _log(self, text: str, **data: Decision) -> None:
        log.debug("%s, order %d: %s", self.task.value, self.n, text, extra={"plan": self, **data})
