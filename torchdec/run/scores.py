"""How good predictions are, over all rows and at each node."""

from dataclasses import dataclass
from typing import Any

import numpy as np


def tally(scores: np.ndarray, targets: np.ndarray, sizes: Any) -> dict[str, np.ndarray]:
    """What a rank tells of its nodes' rows: sums, and for two classes each one's sorted margins."""
    owners, classes = np.repeat(np.arange(len(sizes)), sizes), scores.shape[1]

    def by_node(values: np.ndarray) -> np.ndarray:
        return np.bincount(owners, values, len(sizes))

    sums = {"rows": np.asarray(sizes, np.int64)}
    if classes == 1:
        means = by_node(targets) / np.maximum(sizes, 1)
        errors, around = by_node((scores[:, 0] - targets) ** 2), by_node((targets - means[owners]) ** 2)
        return sums | {"errors": errors, "means": means, "around": around}
    sums["hits"] = by_node(scores.argmax(axis=1) == targets)
    sums["classes"] = np.bincount(targets[targets >= 0], minlength=classes)[None]
    if classes == 2:
        margins = scores[:, 1] - scores[:, 0]
        sums |= {"negatives": np.sort(margins[targets == 0]), "positives": np.sort(margins[targets == 1])}
    return sums


@dataclass
class Scores:
    """Of the tallies of all ranks."""

    sums: dict[str, np.ndarray]

    @classmethod
    def of(cls, tallies: list[dict[str, np.ndarray]]) -> "Scores":
        return cls({key: np.concatenate([each[key] for each in tallies]) for key in tallies[0]})

    @property
    def rows(self) -> int:
        return int(self.sums["rows"].sum())

    @property
    def guess(self) -> Any:
        """The best prediction without features: the commonest class, or the mean."""
        if "hits" in self.sums:
            return self.sums["classes"].sum(axis=0).argmax()
        return self.sums["means"] @ self.sums["rows"] / self.rows

    def overall(self, training: "Scores | None" = None) -> dict[str, float]:
        """With the score of always giving `training`'s guess. A score that these rows lack is left out."""
        sums, rows = self.sums, self.rows
        if "hits" in sums:
            scores = {"accuracy": sums["hits"].sum() / rows}
            if len(sums.get("negatives", ())) and len(sums["positives"]):
                below, positives = np.sort(sums["negatives"]), sums["positives"]
                beaten = np.searchsorted(below, positives) + np.searchsorted(below, positives, "right")
                scores["auc"] = beaten.mean() / (2 * len(below))
            if training:
                scores["baseline_accuracy"] = sums["classes"][:, training.guess].sum() / rows
        else:
            mse, variance = sums["errors"].sum() / rows, self._error_of(self.guess)
            scores = {"mse": mse, "rmse": mse**0.5}
            if variance > (1e-14 * self.guess) ** 2:
                scores["r2"] = 1 - mse / variance
            if training:
                scores["baseline_rmse"] = self._error_of(training.guess) ** 0.5
        return {name: float(score) for name, score in scores.items()}

    def at(self, node: int) -> dict[str, float]:
        if not (rows := int(self.sums["rows"][node])):
            return {"rows": 0}
        if "hits" in self.sums:
            return {"rows": rows, "accuracy": float(self.sums["hits"][node] / rows)}
        return {"rows": rows, "rmse": float(self.sums["errors"][node] / rows) ** 0.5}

    def _error_of(self, constant: float) -> float:
        sums = self.sums
        return (sums["around"].sum() + sums["rows"] @ (sums["means"] - constant) ** 2) / self.rows


def report(predictor: Any, trained: Any, data: Any) -> dict[str, Any]:
    """The result's scores. `trained` predicts for the shards' centred rows. Every rank calls this."""
    shards, centring, gather = data.shards, data.centring, data.shards.net.transport.gather_objects
    scores, targets = trained.scores(shards.features), shards.targets
    if centring:
        scores, targets = (values * centring.divisor + centring.shift for values in (scores, targets))
    training = Scores.of(gather(tally(scores, targets, shards.local_sizes.numpy())))
    fields: dict[str, Any] = training.overall(training)
    sites = [{"name": name, **training.at(node)} for node, name in enumerate(data.sites)]
    if data.test:
        features, targets = data.test
        own = tally(predictor.scores(features), targets, data.held_out or [len(targets)])
        test = Scores.of(gather(own) if data.held_out else [own])
        fields |= _as_test({"rows": test.rows, **test.overall(training)})
        sites = [site | _as_test(test.at(node)) if data.held_out else site for node, site in enumerate(sites)]
    return fields | ({"sites": sites} if sites else {})


def _as_test(fields: dict[str, Any]) -> dict[str, Any]:
    return {f"test_{name}": value for name, value in fields.items()}
