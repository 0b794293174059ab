"""
Magnetic particle imaging
=========================

Forty complex measurements of an 8 x 8 image. The particle concentration is real and not negative,
which ``bounds`` can say and ``lsqr`` cannot.

The data are by Guanghui Li (MIT licence). Without ``KO_LINOP_DATA``, the scanner and five phantoms
are simulated.
"""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from ko_linop import lsqr, solve

if folder := os.environ.get("KO_LINOP_DATA"):
    title, data = "Measured data", np.load(Path(folder, "measured", "mpi_buaa.npz"))
    A, signals = data["A"], data["b"]
else:
    title, rng = "Simulated phantoms (KO_LINOP_DATA is unset)", np.random.default_rng(0)
    pixels = np.indices((8, 8)).reshape(2, 64)
    A = np.exp(1j * rng.uniform(-1.2, 1.2, (40, 2)) @ pixels)
    signals = A @ (rng.random((64, 5)) < 0.06) + rng.normal(0, 0.05, (40, 5))
print(title)

damp = 0.004 * np.linalg.norm(A)
bounded = solve(A, signals, damp=damp, bounds=(0, np.inf)).x

figure, axes = plt.subplots(2, 5, figsize=(10, 4.4), layout="constrained")
for number, (column, b) in enumerate(zip(axes.T, signals.T, strict=True), 1):
    images = lsqr(A, b, damp)[0].real, bounded[:, number - 1]
    for ax, x in zip(column, images, strict=True):
        ax.imshow(x.reshape(8, 8, order="F"), cmap="inferno")
        ax.set(xticks=[], yticks=[])
    column[0].set_title(f"phantom {number}")
axes[0, 0].set_ylabel("lsqr, real part")
axes[1, 0].set_ylabel("solve with bounds")
figure.suptitle(title)
plt.show()
