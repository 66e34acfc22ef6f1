"""Everything that imports numba or llvmlite.

========== ===================================================================================
compiled   The decorators that compile a function.
blas       BLAS and LAPACK routines that compiled code can call on parts of a work array.
simd       numba types for eight floats, or sixteen singles, that are computed on at once.
lookup     The evaluation of a piecewise polynomial at eight values at once.
views      Matrices inside a work array, whose columns are read as lanes.
triangular Cholesky factors and triangular solves, which on small matrices outrun BLAS.
========== ===================================================================================

How to read an intrinsic
------------------------
The four middle modules define numba *intrinsics*: functions that compiled code calls, and whose
body is LLVM instructions. An intrinsic runs in two stages, both while its caller compiles.

1. The decorated function receives the numba *types* of the arguments. It returns the call's
   signature and a code generator, or None to reject those types.
2. The generator, ``codegen(context, builder, signature, args)``, receives LLVM *values* in
   ``args``. A call such as ``builder.fadd(a, b)`` computes nothing: it appends an instruction
   to the caller and returns a name for the result. So Python's loops and ``if`` statements in a
   generator decide which instructions are written, and cost nothing at run time.

Private interfaces
------------------
numba has no public equivalent of the following, so pyproject.toml bounds its version. Check them,
by running tests/_numba, before raising that bound:

- ``numba.core.cgutils`` and ``numba.core.typeconv.Conversion``;
- ``make_array`` and ``populate_array`` of the target context, and an array's ``_getvalue``;
- the options ``_nrt``, ``no_rewrites``, ``no_cfunc_wrapper`` and ``no_cpython_wrapper``;
- the naming of cache files after a function's ``__qualname__``.
"""
