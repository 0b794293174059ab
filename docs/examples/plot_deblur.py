"""
Deblurring with a penalty
=========================

The blur and the penalty are both PyLops operators. ``solve`` sees that together they are nearly
diagonal in a cosine basis of the image's grid, and uses that as a preconditioner.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops

from ko_linop import problems, solve

image = problems.shepp_logan(160)
bell = np.exp(-0.06 * np.arange(-10, 11) ** 2)
kernel = np.outer(bell, bell) / bell.sum() ** 2
Op = pylops.signalprocessing.Convolve2D(image.shape, kernel, offset=(10, 10))
y = Op @ image + np.random.default_rng(0).normal(0, 0.002, image.shape)

result = solve(Op, y, penalty=0.01 * pylops.Gradient(image.shape, kind="forward"), damp=0.003)
print(result.message)

figure, axes = plt.subplots(1, 3, figsize=(9, 3.4), layout="constrained")
pictures = {"original": image, "blurred and noisy": y, "restored": result.x.reshape(Op.dims)}
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture, cmap="gray", vmin=0, vmax=0.6)
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
