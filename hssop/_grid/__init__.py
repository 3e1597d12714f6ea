"""Algorithms for multilevel Toeplitz matrices, which are those of kernels on 2-D and 3-D grids.

The tree of a grid is a recursive skeletonization whose compression all the boxes of a level share.
Read `boxes`, `skeletons`, `pivots`, `nodes` and `factors`, in that order. Dense matrices here are
column-major. A *stack* is a column-major array of shape ``(rows, columns, parities)``.
"""
