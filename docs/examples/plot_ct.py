"""
Limited-angle CT
================

An acrylic disc with holes, scanned over only 90 degrees. Knowing that attenuation lies between
that of air and that of acrylic recovers much of what the missing angles lose.

The data are from the Helsinki Tomography Challenge 2022 (Meaney, Silva de Moura and Siltanen,
CC BY 4.0). Without ``KO_LINOP_DATA``, a phantom is scanned in simulation.
"""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from ko_linop import kaczmarz, ko, lsqr, problems

SIZE, WIDTH = 192, 80.0  # pixels and millimetres
ACRYLIC = 0.035  # a little above its attenuation per millimetre

if folder := os.environ.get("KO_LINOP_DATA"):
    title, scan = "Measured data", dict(np.load(Path(folder, "measured", "ct_htc2022_tb.npz")))
else:
    title = "Simulated phantom (KO_LINOP_DATA is unset)"
    scan = {
        "angles_deg": np.linspace(75, 165, 181),
        "source_origin_mm": 410.0,
        "source_detector_mm": 550.0,
        "detector_pixel_mm": 0.2,
    }
print(title)

A = problems.fan_beam(
    SIZE,
    scan["angles_deg"],
    560,
    source_origin=scan["source_origin_mm"],
    source_detector=scan["source_detector_mm"],
    spacing=scan["detector_pixel_mm"],
    pixel_size=WIDTH / SIZE,
).tocsr()
if folder:
    b = scan["sinogram"].ravel()
else:
    b = A @ (ACRYLIC * problems.shepp_logan(SIZE).ravel())
    b += np.random.default_rng(0).normal(0, 0.002, len(b))

options = {"maxiter": 6, "bounds": (0, ACRYLIC), "order": "shuffled", "relaxation": 0.2, "rng": 0}
images = {
    "lsqr, 20 iterations": lsqr(A, b, iter_lim=20)[0],
    "ko with bounds, 6 sweeps": ko(A, b, **options)[0],
    "kaczmarz with bounds, 6 sweeps": kaczmarz(A, b, **options)[0],
}

figure, axes = plt.subplots(1, 3, figsize=(11, 4.1), layout="constrained")
for ax, (name, x) in zip(axes, images.items(), strict=True):
    ax.imshow(x.reshape(SIZE, SIZE), cmap="gray", vmin=0, vmax=1.2 * ACRYLIC)
    ax.set(title=name, xticks=[], yticks=[])
figure.suptitle(title)
plt.show()
