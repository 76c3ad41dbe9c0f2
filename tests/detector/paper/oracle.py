"""The published method in plain NumPy, written for reading and with no code of the product's."""

import numpy as np


class Oracle:
    def __init__(self, train, settings):
        self.s = settings
        self.mean, self.deviation = train.mean(axis=0), train.std(axis=0)
        levels = np.arange(1, settings.n_q) / settings.n_q
        self.edges = np.quantile((train - self.mean) / self.deviation, levels, axis=0).T
        self.known = [self.regions(train, sensor) for sensor in range(train.shape[1])]

    def samples(self, rows, sensor):
        """Each transition with its configuration, in time order."""
        scaled, delta = (rows - self.mean) / self.deviation, self.s.delta
        bins = (scaled[:, sensor, None] > self.edges[sensor]).sum(axis=1)
        return [
            ((bins[t], bins[t + delta]), np.r_[scaled[t - delta + 1 : t, sensor], scaled[t]])
            for t in range(delta - 1, len(rows) - delta)
        ]

    def correlation(self, a, b):
        if self.s.correlation == "pearson":
            a, b = a - a.mean(), b - b.mean()
        return abs(a @ b) / np.linalg.norm(a) / np.linalg.norm(b)

    def regions(self, rows, sensor):
        groups, regions = {}, {}
        for transition, vector in self.samples(rows, sensor):
            groups.setdefault(transition, []).append(vector)
        for transition, vectors in groups.items():
            kept = []
            for vector in vectors:
                if all(self.correlation(vector, other) < self.s.eta for other in kept):
                    kept.append(vector)
            ends = [self.s.percentile, 100 - self.s.percentile]
            regions[transition] = (*np.percentile(vectors, ends, axis=0), kept)
        return regions

    def learn_normal(self, rows):
        for sensor, known in enumerate(self.known):
            for transition, (low, high, kept) in self.regions(rows, sensor).items():
                old_low, old_high, old = known.get(transition, (low, high, []))
                known[transition] = np.minimum(low, old_low), np.maximum(high, old_high), old + kept

    def learn_anomaly(self, rows):
        for sensor, known in enumerate(self.known):
            for transition, (_, _, fault) in self.regions(rows, sensor).items():
                old = known.pop(transition, (0, 0, []))[2]
                left = [w for w in old if all(self.correlation(w, f) < self.s.zeta for f in fault)]
                if left:
                    known[transition] = np.min(left, axis=0), np.max(left, axis=0), left

    def residuals(self, rows):
        window, first = self.s.window, 2 * self.s.delta - 2 + self.s.window
        out = {name: np.zeros(rows.shape) for name in ("trans", "bound", "conf")}
        for sensor, known in enumerate(self.known):
            terms = [self.terms(known, *sample) for sample in self.samples(rows, sensor)]
            for row in range(first, len(rows)):
                seen = [term for term in terms[row - first : row - first + window] if term]
                means = [np.mean([best for c, _, best in seen if c == t]) for t, _, _ in seen]
                out["trans"][row, sensor] = 1 - len(seen) / window
                out["bound"][row, sensor] = sum(distance for _, distance, _ in seen) / window
                out["conf"][row, sensor] = 1 - min(means, default=1)
        return out

    def terms(self, known, transition, vector):
        if transition not in known:
            return None
        low, high, kept = known[transition]
        outside = np.maximum(0, low - vector) + np.maximum(0, vector - high)
        distance = np.mean(outside / (high - low + self.s.epsilon))
        return transition, distance, max(self.correlation(vector, other) for other in kept)
