"""Methods that work on a square A itself, and so do not square its condition number.

The policy prices and paces them like any preconditioner. They take A to be regular, and if they
fail the solve starts again by least squares.

- `structure` finds what they need to know of A, such as its symmetry. Read it first.
- `choices` offers conjugate gradients and `bicgstab` to the policy, and `iteration` runs them.
  `standalone` runs them without the policy.
- `definite` and `lu` make the Cholesky and LU factors, and `direct` tests that a factor works.
  `inverses` has the forms of an LU factor.
- `incomplete` makes a preconditioner for BiCGSTAB, if the LU factor does not fit in memory.
"""
