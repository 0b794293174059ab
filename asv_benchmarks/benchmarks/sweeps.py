"""A fixed number of sweeps, which times the kernels and not the stopping rule."""

import ko_linop

from .common import right_hand_side, scattered, size, uniform


class Sweeps:
    param_names = ("method", "storage", "m")
    params = (["ko", "rko", "kaczmarz", "rk"], ["dense", "csr"], [5_000, 50_000])

    def setup(self, method: str, storage: str, m: int, dtype: str = "float64") -> None:
        m = size(m)
        self.A = uniform(m, 200, dtype) if storage == "dense" else scattered(m, m // 5, 20, dtype)
        self.b = right_hand_side(self.A)
        self.solver = getattr(ko_linop, method)
        self.time_five_sweeps()  # compiles

    def time_five_sweeps(self, *case: object) -> None:
        self.solver(self.A, self.b, rtol=0, maxiter=5, rng=0)


class Dtypes(Sweeps):
    param_names = (*Sweeps.param_names, "dtype")
    params = (["ko"], *Sweeps.params[1:], ["float32", "complex64", "complex128"])


class Options:
    """The general kernel, and the greedy one."""

    param_names = ("option", "storage", "m")
    params = (["damp", "bounds", "depth", "order", "residual"], ["dense", "csr"], [500, 5_000])

    def setup(self, option: str, storage: str, m: int) -> None:
        self.A = uniform(m, 50) if storage == "dense" else scattered(m, m // 5, 20)
        self.b = right_hand_side(self.A)
        values = {"damp": 0.1, "bounds": (-1, 1), "depth": 8, "order": "max_distance"}
        chosen = {"order": option} if option == "residual" else {option: values[option]}
        self.options = {**chosen, "rtol": 0, "max_steps": size(2000)}
        self.time_steps()  # compiles

    def time_steps(self, *case: object) -> None:
        ko_linop.ko(self.A, self.b, **self.options)
