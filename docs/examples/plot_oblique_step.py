"""
The oblique step
================

Two nearly parallel lines meet at the solution. Kaczmarz's method zigzags between them. After the
same first step, KO moves along the line that it is on, straight to the other one.
"""

import matplotlib.pyplot as plt
import numpy as np

from ko_linop import kaczmarz, ko

A, b = np.array([[1.0, -2.0], [1.0, -5.0]]), np.array([-1.0, -4.0])
x0 = np.array([5.2, 4.0])

figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
ends = np.array([0.6, 6.4])
for row, rhs, name in zip(A, b, "pq", strict=True):
    heights = (rhs - row[0] * ends) / row[1]
    ax.plot(ends, heights, color="0.7")
    ax.text(ends[1] + 0.05, heights[1], f"row {name}", va="center")
for solver, steps, style in ((kaczmarz, 20, ".-"), (ko, 2, "o--")):
    path = [x0]
    solver(A, b, x0, max_steps=steps, callback=path.append, callback_every=1)
    ax.plot(*np.transpose(path), style, label=f"{solver.__name__}, {steps} steps")
ax.annotate("start", x0, xytext=(-32, 0), textcoords="offset points")
ax.annotate("solution", (1, 1), xytext=(-20, 12), textcoords="offset points")
ax.set_aspect("equal")
ax.set_axis_off()
ax.legend(loc="upper left")
plt.show()
