"""Pictures of the pairs on which a method does worst."""

from pathlib import Path
from typing import Any

from iofpl_jax import io, viz
from iofpl_jax.data import Dataset
from iofpl_jax.evaluation.predictors import predictor
from iofpl_jax.inference import Estimator
from iofpl_jax.io.files import PathLike
from iofpl_jax.viz.panels import comparison_row


def files_in(folder: Path, count: int) -> list[Path]:
    return [folder / f"worst{rank + 1}.png" for rank in range(count)]


def write_worst(method: Estimator | PathLike, dataset: Dataset, result: dict[str, Any], files: list[Path]) -> None:
    """One pair to each file, the worst first. `result` is what `evaluate` gave."""
    errors = [pair.get("epe", 0.0) for pair in result["per_pair"] if pair["direction"] == "forward"]
    predict = predictor(method, dataset)
    for file, index in zip(files, sorted(range(len(errors)), key=lambda index: -errors[index]), strict=False):
        flow, truth = predict(sample := dataset[index], False), sample.flow
        assert flow is not None and truth is not None
        row = comparison_row(sample.frame1, sample.frame2, flow, truth, dataset.task)
        (_, frame), _, predicted, true, error = row.items()
        io.write_image(file, viz.panel([dict([(sample.name, frame), error]), dict([predicted, true])]))
