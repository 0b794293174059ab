"""
Deblurring with PyLops
======================

A PyLops operator goes straight into ``ko_linop.pylops.KO``. Here two different blurs of one image
make a tall, consistent system. Its rows are probed once and kept sparse.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops

from ko_linop.pylops import KO

rows, columns = np.indices((48, 48))
image = 1.0 * (np.hypot(rows - 20, columns - 18) < 12)
image[28:42, 26:42] += 0.6
image[8:20:3, 34:44] = 1

streak = np.array([1.0, 2, 3, 4, 4, 3, 3, 2, 1]) / 23
blurs = [pylops.signalprocessing.Convolve1D(image.shape, streak, 4, axis) for axis in (0, 1)]
Op = pylops.VStack(blurs)
y = Op @ image

x, istop, sweeps, *_, cost = KO(Op).solve(y, rtol=1e-4, niter=500)

figure, axes = plt.subplots(1, 4, figsize=(12, 3), layout="constrained")
pictures = [*y.reshape(2, *image.shape), x]
titles = ["blurred down", "blurred across", f"KO, {sweeps} sweeps"]
for ax, picture, title in zip(axes, pictures, titles, strict=False):
    ax.imshow(picture, cmap="gray")
    ax.set(title=title, xticks=[], yticks=[])
axes[3].semilogy(cost / cost[0])
axes[3].set(xlabel="sweep", title="relative residual")
plt.show()
