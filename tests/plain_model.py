"""A learning loop's equations in plain NumPy and SciPy, to hold the library's claims against."""

from itertools import product

import numpy as np
from scipy import integrate, linalg, optimize


def softmax(z):
    return np.exp(z - np.logaddexp.reduce(z))


def sparsemax(z):
    z = z - z.max()
    return np.maximum(z - ((np.sort(z)[::-1].cumsum() - 1) / np.arange(1, len(z) + 1)).max(), 0)


def entmax(z):
    z = np.maximum((z - z.max()) / 2, -2)
    ranked, count = np.sort(z)[::-1], np.arange(1, len(z) + 1)
    mean = ranked.cumsum() / count
    levels = mean - np.sqrt(np.maximum((1 - (ranked**2).cumsum()) / count + mean**2, 0))
    return np.maximum(z - levels[(levels <= ranked).sum() - 1], 0) ** 2


def tangent(actions):
    """Return orthonormal columns that span the differences within each player."""
    return linalg.block_diag(*(linalg.null_space(np.ones((1, size))) for size in actions))


class PlainModel:
    """dξ/dt = Aξ + B·(x, U(x), 1), with scores Cξ + c, cut down to what score differences see."""

    def __init__(self, actions, maps, temperature, payoff, A, B, C, c):
        ends = np.cumsum(actions)
        self.players = [slice(end - size, end) for end, size in zip(ends, actions, strict=True)]
        self.maps, self.temperature, self.payoff = maps, temperature, payoff
        self.centring = tangent(actions) @ tangent(actions).T
        seen, fresh = np.zeros((len(A), 0)), (self.centring @ C).T
        while fresh.size:
            for _ in range(2):
                fresh = fresh - seen @ (seen.T @ fresh)
            vectors, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
            seen = np.hstack([seen, vectors[:, sizes > 1e-8]])
            fresh = A.T @ vectors[:, sizes > 1e-8]
        self.A, self.B = seen.T @ A @ seen, seen.T @ B
        self.C, self.c = self.centring @ C @ seen, c
        self.lossless = bool(np.abs(np.linalg.eigvals(self.A)).min() < 1e-5)

    def choose(self, scores):
        scaled = scores / self.temperature
        return np.concatenate([f(scaled[p]) for f, p in zip(self.maps, self.players, strict=True)])

    def strategies(self, state):
        return self.choose(self.C @ state + self.c)

    def drive(self, x):
        return self.B @ np.concatenate([x, self.payoff(x), [1.0]])

    def rhs(self, t, state):
        return self.A @ state + self.drive(self.strategies(state))

    def rest_near(self, x):
        """Return the state that comes nearest to resting with these strategies, and its misfit."""
        start = np.linalg.lstsq(self.A, -self.drive(x), rcond=1e-7)[0]
        if self.lossless:  # the integrators hold whatever scores give x
            free = linalg.null_space(self.A, rcond=1e-7)
            inverse = {softmax: np.log, sparsemax: np.array, entmax: lambda v: 2 * np.sqrt(v)}
            maps_and_players = zip(self.maps, self.players, strict=True)
            scores = np.concatenate(
                [inverse[f](np.maximum(x[p], 1e-300)) for f, p in maps_and_players]
            )
            wanted = self.centring @ (self.temperature * scores - self.c) - self.C @ start
            start = start + free @ np.linalg.lstsq(self.C @ free, wanted, rcond=1e-7)[0]

        def misfit(state):
            return np.append(self.rhs(0, state), 1e-3 * (self.strategies(state) - x))

        state = optimize.least_squares(misfit, start, method="lm", xtol=1e-14, max_nfev=2000).x
        return state, max(
            np.abs(self.rhs(0, state)).max(), np.abs(self.strategies(state) - x).max()
        )

    def growth(self, state):
        """Return the largest real part among the modes at a rest state."""
        steps = 1e-6 * np.eye(len(state))
        slopes = [(self.rhs(0, state + h) - self.rhs(0, state - h)) / 2e-6 for h in steps]
        return np.linalg.eigvals(slopes).real.max()

    def has_one_stable_rest(self):
        """Return False if searches from the pure profiles find a second or an unstable one."""
        gain, size, found = -np.linalg.inv(self.A), len(self.C), []

        def misfit(scores):
            return self.C @ gain @ self.drive(self.choose(scores + self.c)) - scores

        pure = product(*(np.eye(size)[p] for p in self.players))
        for x in (self.choose(np.zeros(size)), *map(sum, pure)):
            root = optimize.root(misfit, self.C @ gain @ self.drive(x))
            if np.abs(root.fun).max() < 1e-8:
                found.append(self.choose(root.x + self.c))
        if not found:
            return True
        return np.ptp(found, axis=0).max() < 1e-3 and self.growth(gain @ self.drive(found[0])) < 0

    def run(self, state, steps=4000):
        """Return the last strategies, and how far they moved in each doubling of the time."""
        solver = integrate.LSODA(self.rhs, 0, state, 1e7, rtol=1e-5, atol=1e-8)
        path, moves, until = [self.strategies(state)], [], 10.0
        for step in range(25 * steps):  # a fast loop takes many steps to reach its first verdict
            if (step >= steps and len(moves) > 2) or solver.step() or solver.status != "running":
                break
            path.append(self.strategies(solver.y))
            if solver.t >= until:
                moves.append(np.ptp(path, axis=0).max())
                path, until = path[-1:], 2 * solver.t
                # A strategy can stay at a vertex for long while the scores move, and then leave it.
                if self.lossless:
                    if moves[-1] < 1e-6 and solver.t > 1e5:
                        break
                elif moves[-1] < 3e-4 and np.abs(self.rhs(0, solver.y)).max() < 1e-4:
                    break
        return path[-1], moves
