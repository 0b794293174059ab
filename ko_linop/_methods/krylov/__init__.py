"""The Krylov methods: LSQR, and conjugate gradients on sweeps."""
