"""The steps for CPUs, each one C++ op. Threads may call them at once."""

from upl_dist._method.sampling import Pairs
from upl_dist._training.feed.negatives import Negatives
from upl_dist._training.state.tables import Tables
from upl_dist._training.steps.compiling import load_op
from upl_dist._training.task import Task


class FusedStep:
    name = "fused"

    def __init__(self, task: Task, tables: Tables) -> None:
        self._op = load_op().upl_train
        self._variables = [*tables.users.variables, *tables.items.variables]
        objective = task.objective
        self._fixed = {
            "terms": tables.items.terms.handle,
            "l2": objective.l2,
            "biases": objective.biases,
            "loss": objective.loss,
            "rate": task.settings.learning_rate,
            "scale": objective.scale,
            "floor": objective.floor,
        }

    def __call__(self, pairs: Pairs) -> float:
        """Train on the pairs, and return their summed loss."""
        handles = (variable.handle for variable in self._variables)
        return float(self._op(*handles, *pairs, **self._fixed))


class FusedSharedStep:
    name = "fused"

    def __init__(self, task: Task, tables: Tables) -> None:
        assert task.negative_sampler is not None
        self._op = load_op().upl_train_shared
        self._variables = [*tables.users.variables, *tables.items.variables]
        objective = task.objective
        self._fixed = {
            "gamma_items": tables.items.gamma.handle,
            "theta": tables.items.terms.handle,
            "catalogue": tables.items.catalogue,
            "softmax": objective.loss == "softmax",
            "batch": task.negative_sampler.batch,
            "l2": objective.l2,
            "scale": objective.scale,
            "length": objective.length,
        }

    def __call__(self, pairs: Pairs, negatives: Negatives) -> float:
        handles = (variable.handle for variable in self._variables)
        return float(self._op(*handles, *pairs, *negatives, **self._fixed))
