"""What all the runs of one call share: a progress bar, and any executor."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing

from ..messages import warn
from ..problem.blocks import host_blocks, total_of
from ..problem.dataset import Dataset
from ..problem.starts.start import Start
from ..problem.task import Task
from ..settings import Settings
from .executors import Dispatcher
from .progress import progress_bar
from .run import Outcome
from .runner import Runner, Watch
from .starts import outcomes_of

_DEAD = 1e-3  # of the sum of the data


class Call(ExitStack):
    def __init__(self, settings: Settings, fits: int, is_one_fit: bool = True) -> None:
        """Unless they make one fit, max_time and the callback end only the run that they meet."""
        super().__init__()
        self._settings, self._is_one_fit = settings, is_one_fit
        self.progress = self.enter_context(progress_bar(settings, fits))
        self._outcomes_of = outcomes_of
        if settings.executor is not None:
            self._outcomes_of = Dispatcher(settings.executor, self).outcomes_of

    def outcomes(
        self, dataset: Dataset, task: Task, starts: Iterable[Start], watch: Watch | None = None
    ) -> Iterator[Outcome]:
        """They come in any order. If the call ends first, so do their threads."""
        runner = Runner(self._settings, self.progress, watch, self._is_one_fit)
        return self.enter_context(closing(self._outcomes_of(runner, dataset, task, starts)))


def warn_if_unfinished(settings: Settings, outcome: Outcome) -> None:
    if outcome.stop_reason == "max_iter" and settings.expects_convergence:
        warn(
            f"The fit has not converged after {settings.max_iter:,} iterations, so its components "
            "may still change. Too high a rank is a common cause. Lower the rank, or set max_iter "
            "to allow more iterations or to accept this many."
        )


def warn_of_a_dead_model(dataset: Dataset, task: Task, outcome: Outcome) -> None:
    if not task.strengths or len(outcome.losses) == 1:
        return
    if total_of(outcome.model, host_blocks(outcome.blocks)) < _DEAD * dataset.survey.total:
        warn(
            "The penalties have shrunk the whole model to nearly 0. Lower l1, ridge or smooth, "
            "or start from a fit without them. l1 and ridge are on the scale of the total loss."
        )
